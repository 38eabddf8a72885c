// Logistic regression, with what ArviZ needs for cross-validation and predictive checks.
data {
  int<lower=0> N;
  int<lower=1> K;
  matrix[N, K] X;
  array[N] int<lower=0, upper=1> y;
}
parameters {
  vector[K] beta;
}
model {
  beta ~ normal(0, 10);
  y ~ bernoulli_logit(X * beta);
}
generated quantities {
  vector[N] log_lik;
  array[N] int y_rep = bernoulli_logit_rng(X * beta);
  for (n in 1:N) {
    log_lik[n] = bernoulli_logit_lpmf(y[n] | X[n] * beta);
  }
}
