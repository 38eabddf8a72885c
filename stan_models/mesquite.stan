// Leaf weight of mesquite bushes on their dimensions, on the log scale.
data {
  int<lower=0> N;
  vector<lower=0>[N] weight;
  vector<lower=0>[N] diam1;
  vector<lower=0>[N] diam2;
  vector<lower=0>[N] canopy_height;
  vector<lower=0>[N] total_height;
  vector<lower=0>[N] density;
  vector[N] group;
}
transformed data {
  vector[N] log_weight = log(weight);
  matrix[N, 7] design;
  design[:, 1] = rep_vector(1, N);
  design[:, 2] = log(diam1);
  design[:, 3] = log(diam2);
  design[:, 4] = log(canopy_height);
  design[:, 5] = log(total_height);
  design[:, 6] = log(density);
  design[:, 7] = group;
}
parameters {
  vector[7] beta;
  real<lower=0> sigma;
}
model {
  log_weight ~ normal(design * beta, sigma);
}
