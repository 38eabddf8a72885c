functions {
  real positive_jacobian(real x) {
    jacobian += x;
    return exp(x);
  }
  vector nested_jacobian(vector x) {
    jacobian += -square(x);
    return lower_bound_jacobian(x, positive_jacobian(x[1]));
  }
  tuple(real, real) pair_jacobian(real x) {
    jacobian += 3 * x;
    return (x, exp(x));
  }
}
parameters {
  real a;
  vector[2] v;
}
transformed parameters {
  real s = positive_jacobian(a);
  vector[2] w = nested_jacobian(v);
  vector[3] p = simplex_jacobian(v);
  tuple(real, real) pair = pair_jacobian(a);
  jacobian += a * v;
  jacobian += 1;
  for (i in 1:2) if (v[i] > 0) jacobian += {v[i], a};
}
model {
  target += -s * w[2] + p[1] - pair.2;
}
