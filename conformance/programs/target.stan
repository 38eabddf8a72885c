functions {
  real added_lp(real x) {
    target += -square(x);
    return x;
  }
  void unless_lp(real x) {
    if (x < 0) return;
    for (i in 1:3) {
      if (x < i / 2.0) return;
      target += -x;
    }
    target += x ^ 3;
  }
  tuple(real, vector) both_lp(real x, vector v) {
    real total = x + sum(v);
    target += -square(total) / 2;
    return (total, x * v);
  }
  real part_lpmf(array[] int n, int start, int stop, real a) {
    return poisson_log_lpmf(n | a);
  }
}
transformed data {
  array[0] int none;
}
parameters {
  real a;
  vector[2] v;
}
transformed parameters {
  real b = added_lp(a + 1);
}
model {
  real total;
  vector[2] w;
  real unused = added_lp(v[2]);
  unless_lp(a);
  unless_lp(v[1]);
  (total, w) = both_lp(b, v);
  target += total * w;
  target += [[a, b], [v[1], 1]];
  target += both_lp(a, w).1;
  target += poisson_log_lpmf(none | added_lp(3 * a));
  none ~ bernoulli_logit(added_lp(4 * a));
  target += a > 0 ? added_lp(v[1]) : 1;
  if (v[1] > 0 && added_lp(a) > 0) target += 1;
  target += reduce_sum(part_lupmf, {1, 3}, 1, a);
  target += 0.1 * target();
}
