functions {
  real own_lpdf(real y, real m) {
    return logistic_lpdf(y | m, 1);
  }
  real own_lcdf(real y, real m) {
    return logistic_lcdf(y | m, 1);
  }
  real own_lccdf(real y, real m) {
    return logistic_lccdf(y | m, 1);
  }
}
transformed data {
  vector[3] y = [1, 2, 3]';
  array[3] int k = {1, 2, 3};
}
parameters {
  real a;
  real<lower=0> s;
  vector[3] v;
}
model {
  a ~ normal(1, s) T[-3, ];
  a ~ normal(s, 2) T[, 3];
  y[1] ~ cauchy(a, s) T[-s, 2 + s];
  y ~ normal(a, s + 1) T[0, ];
  y ~ normal(a, 2) T[, 4 + s];
  v ~ student_t(3, a, s) T[-4, 5];
  y ~ normal(v, s + 1) T[0, ];
  y ~ normal(v, y) T[-s, 5];
  y[2] ~ normal(v, 2) T[0, ];
  k[2] ~ poisson(s) T[1, ];
  k ~ poisson(s) T[1, 4];
  k ~ neg_binomial_2(exp(v), s) T[, 5];
  k ~ binomial(5, inv_logit(v)) T[1, ];
  a ~ own(s) T[-3, 4];
  for (i in 1:3) if (v[i] > 0) y[i] ~ lognormal(a, 1) T[0.5, ];
}
