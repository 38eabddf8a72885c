// A Gaussian mixture with equal weights and unit variance. Fit with labels="z".
data {
  int<lower=1> N;
  int<lower=1> K;
  int<lower=1> D;
  array[N] vector[D] y;
}
transformed data {
  matrix[D, N] points;
  for (i in 1:N) {
    points[:, i] = y[i];
  }
}
parameters {
  array[K] vector[D] m;
  array[N] vector[K] z;  // one-hot rows
}
model {
  for (k in 1:K) {
    m[k] ~ normal(0, 10);
    // The sum over i of z[i, k] * normal_lpdf(y[i] | m[k], 1), up to a constant.
    target += -0.5 * columns_dot_self(points - rep_matrix(m[k], N)) * to_vector(z[:, k]);
  }
  target += -N * (0.5 * D * log(2 * pi()) + log(K));
}
