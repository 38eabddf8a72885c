// A hidden Markov model with known transitions and ordered state means. Fit with labels="z".
data {
  int<lower=2> N;
  int<lower=1> K;
  vector[N] y;
  array[K] simplex[K] transition;
}
transformed data {
  // Zero times log 0 is NaN, so an impossible transition gets a finite penalty.
  matrix[K, K] log_transition;
  for (k in 1:K) {
    log_transition[k] = fmax(log(transition[k]), -1e4)';
  }
}
parameters {
  ordered[K] mu;
  array[N] vector[K] z;  // one-hot rows
}
model {
  mu ~ normal(0, 3);
  for (t in 1:N) {
    for (k in 1:K) {
      target += z[t, k] * normal_lpdf(y[t] | mu[k], 1);
    }
  }
  target += -log(K);
  for (t in 2:N) {
    target += dot_product(z[t - 1], log_transition * z[t]);
  }
}
