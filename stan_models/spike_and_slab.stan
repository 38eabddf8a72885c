// Regression in which each covariate is left out (1) or included (2). Fit with labels="z".
data {
  int<lower=1> N;
  int<lower=1> P;
  matrix[N, P] X;
  vector[N] y;
  real<lower=0> sigma;
  real<lower=0, upper=1> inclusion;  // the prior probability of each covariate
}
parameters {
  vector[P] slab;  // a coefficient that is left out keeps its prior
  array[P] vector[2] z;  // one-hot rows
}
transformed parameters {
  vector[P] beta = to_vector(z[:, 2]) .* slab;
}
model {
  slab ~ normal(0, 1);
  target += sum(z[:, 1]) * log1m(inclusion) + sum(z[:, 2]) * log(inclusion);
  y ~ normal(X * beta, sigma);
}
