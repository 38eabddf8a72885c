data {
  array[2, 3] int k;
  array[2] matrix[2, 3] h;
  array[2, 2] row_vector[2] t;
}
transformed data {
  array[2] int totals = {sum(k[1]), sum(k[:, 2])};
}
parameters {
  array[2] matrix[2, 3] x;
  array[2, 3] real g;
}
transformed parameters {
  array[2] row_vector[3] y;
  real<lower=0> s = exp(g[2, 1]);
  for (i in 1:2) y[i] = t[i, 3 - i] * (x[i] .* h[3 - i]);
}
model {
  for (i in 1:2) for (j in 1:3) target += k[i, j] * g[i, j] * y[i, j] / totals[i];
}
generated quantities {
  array[2, 3] int signs;
  array[2] matrix[3, 2] turned = {x[1]', x[2]'};
  int steps = 0;
  array[3] int order = sort_indices_asc(g[1]);
  int whole = to_int(round(10 * s));
  real middle = quantile(g[2], inv_logit(s));
  for (i in 1:2) for (j in 1:3) signs[i, j] = int_step(g[i, j]) - (g[i, j] < 0);
  while (s * 2 ^ steps < 30) steps += 1;
}
