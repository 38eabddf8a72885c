// A mixture of normal distributions as the posterior itself. Its evidence is one.
data {
  int<lower=1> D;
  int<lower=1> K;
  simplex[K] weights;
  array[K] vector[D] means;
  array[K] matrix[D, D] covariances;
}
transformed data {
  array[K] matrix[D, D] whiteners;
  vector[K] log_heights;
  for (k in 1:K) {
    matrix[D, D] L = cholesky_decompose(covariances[k]);
    whiteners[k] = inverse(L);
    log_heights[k] = log(weights[k]) - sum(log(diagonal(L))) - 0.5 * D * log(2 * pi());
  }
}
parameters {
  vector[D] x;
}
model {
  vector[K] terms;
  for (k in 1:K) {
    terms[k] = log_heights[k] - 0.5 * dot_self(whiteners[k] * (x - means[k]));
  }
  target += log_sum_exp(terms);
}
