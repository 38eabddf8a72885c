// Counts whose rate changes once. Fit with discrete={"change": otstan.Ordinal(range(1, N))}.
data {
  int<lower=2> N;
  array[N] int<lower=0> y;
  int<lower=1, upper=N - 1> change;  // the last period at the early rate; its prior is uniform
}
parameters {
  real<lower=0> early;
  real<lower=0> late;
}
model {
  early ~ gamma(2, 1);
  late ~ gamma(2, 1);
  y[1:change] ~ poisson(early);
  y[(change + 1):N] ~ poisson(late);
}
generated quantities {
  real expected_total = change * early + (N - change) * late;
}
