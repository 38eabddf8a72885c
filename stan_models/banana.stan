// Three normals that form a banana: two tilted arms, joined by a flat base.
transformed data {
  matrix[2, 2] left = [[5, -4], [-4, 5]];
  matrix[2, 2] right = [[5, 4], [4, 5]];
  matrix[2, 2] base = [[4, 0], [0, 1]];
}
parameters {
  vector[2] theta;
}
model {
  vector[3] terms;
  terms[1] = log(0.375) + multi_normal_lpdf(theta | [-8, 0]', left);
  terms[2] = log(0.375) + multi_normal_lpdf(theta | [8, 0]', right);
  terms[3] = log(0.25) + multi_normal_lpdf(theta | [0, -5]', base);
  target += log_sum_exp(terms);
}
