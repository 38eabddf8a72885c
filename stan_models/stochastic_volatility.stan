// Returns whose log variance follows a stationary autoregression, written non-centred.
data {
  int<lower=1> T;
  vector[T] y;
}
parameters {
  real mu;
  real<lower=-1, upper=1> phi;
  real<lower=0> sigma;
  vector[T] h_raw;
}
transformed parameters {
  vector[T] h = sigma * h_raw;
  h[1] /= sqrt(1 - square(phi));
  for (t in 2:T) {
    h[t] += phi * h[t - 1];
  }
  h += mu;
}
model {
  mu ~ normal(0, 5);
  // The persistence prior of Kim, Shephard and Chib (1998).
  (phi + 1) / 2 ~ beta(20, 1.5);
  sigma ~ std_normal();
  h_raw ~ std_normal();
  y ~ normal(0, exp(h / 2));
}
