// Is the trend flat, straight or curved? Fit with discrete={"terms": [1, 2, 3]}.
data {
  int<lower=1> N;
  vector[N] x;
  vector[N] y;
  real<lower=0> sigma;
  int<lower=1, upper=3> terms;  // how many coefficients the trend uses; its prior is uniform
}
transformed data {
  matrix[N, 3] powers = append_col(append_col(rep_vector(1, N), x), square(x));
}
parameters {
  vector[3] beta;  // a coefficient that is not used keeps its prior
}
model {
  beta ~ normal(0, 1);
  y ~ normal(powers[:, 1:terms] * beta[1:terms], sigma);
}
