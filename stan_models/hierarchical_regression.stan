// A linear regression whose intercept and first slope vary by group, written non-centred.
data {
  int<lower=1> N;
  int<lower=1> J;
  int<lower=1> K;
  array[N] int<lower=1, upper=J> group;
  matrix[N, K] X;
  vector[N] y;
}
transformed data {
  vector[N] x = col(X, 1);
}
parameters {
  real alpha;
  vector[K] beta;
  vector<lower=0>[2] tau;
  real<lower=0> sigma;
  vector[J] intercept_raw;
  vector[J] slope_raw;
}
model {
  vector[J] intercept = alpha + tau[1] * intercept_raw;
  vector[J] slope = tau[2] * slope_raw;
  alpha ~ normal(0, 5);
  beta ~ normal(0, 2.5);
  tau ~ std_normal();
  sigma ~ exponential(1);
  intercept_raw ~ std_normal();
  slope_raw ~ std_normal();
  y ~ normal_id_glm(X, intercept[group] + slope[group] .* x, beta, sigma);
}
