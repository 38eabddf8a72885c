// Two unit normals of equal weight, centred at (-4, 0) and (4, 0).
parameters {
  vector[2] theta;
}
model {
  target += log_mix(0.5, normal_lpdf(theta[1] | -4, 1), normal_lpdf(theta[1] | 4, 1));
  target += std_normal_lpdf(theta[2]);
}
