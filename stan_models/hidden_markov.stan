// A two-state hidden Markov model, with the states summed out by the forward algorithm.
data {
  int<lower=1> N;
  vector[N] y;
}
parameters {
  simplex[2] theta1;
  simplex[2] theta2;
  positive_ordered[2] mu;
}
model {
  vector[2] from_1 = log(theta1);
  vector[2] from_2 = log(theta2);
  real in_1 = log(0.5) + normal_lpdf(y[1] | mu[1], 1);
  real in_2 = log(0.5) + normal_lpdf(y[1] | mu[2], 1);
  for (t in 2:N) {
    real to_1 = log_sum_exp(in_1 + from_1[1], in_2 + from_2[1]);
    real to_2 = log_sum_exp(in_1 + from_1[2], in_2 + from_2[2]);
    in_1 = to_1 + normal_lpdf(y[t] | mu[1], 1);
    in_2 = to_2 + normal_lpdf(y[t] | mu[2], 1);
  }
  target += log_sum_exp(in_1, in_2);
  mu ~ normal([3, 10]', 1);
}
