// The prior of logistic_regression.stan, for Fit.transport_from.
data {
  int<lower=1> K;
}
parameters {
  vector[K] beta;
}
model {
  beta ~ normal(0, 10);
}
