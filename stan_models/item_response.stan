// The two-parameter logistic model. The abilities' standard normal prior fixes the scale.
data {
  int<lower=1> N;
  int<lower=1> I;
  int<lower=1> J;
  array[N] int<lower=1, upper=I> item;
  array[N] int<lower=1, upper=J> person;
  array[N] int<lower=0, upper=1> y;
}
parameters {
  real mu_difficulty;
  real<lower=0> sigma_difficulty;
  vector[I] difficulty;
  vector<lower=0>[I] discrimination;
  vector[J] ability;
}
model {
  mu_difficulty ~ normal(0, 2);
  sigma_difficulty ~ lognormal(0, 0.5);
  // Each item has many answers, so the centred form suits the difficulties.
  difficulty ~ normal(mu_difficulty, sigma_difficulty);
  discrimination ~ lognormal(0, 0.5);
  ability ~ std_normal();
  y ~ bernoulli_logit(discrimination[item] .* (ability[person] - difficulty[item]));
}
