functions {
  tuple(real, array[] int) summary(data tuple(vector, int) x) {
    return (mean(x.1), {x.2, 2 * x.2});
  }
}
data {
  tuple(vector[2], int) given;
  array[2] tuple(real, tuple(int, array[2] real)) rows_of;
}
transformed data {
  tuple(real, array[2] int) known = summary(given);
}
parameters {
  tuple(real<lower=0>, simplex[3]) pair;
  array[2] tuple(real, vector<upper=1>[2]) several;
  vector[known.2[1]] v;
}
transformed parameters {
  tuple(real<lower=0>, matrix[2, 2]) derived = (pair.1 ^ 2, given.1 * several[2].2');
}
model {
  target += -derived.1 * known.1 + derived.2[1, 2] * pair.2[3] + several[1].1 * rows_of[2].1;
  target += v[rows_of[1].2.1] * rows_of[2].2.2[1];
}
generated quantities {
  array[2, 2] tuple(int, tuple(real, vector[2])) nested;
  matrix[2, 2] q;
  matrix[2, 2] r;
  for (i in 1:2) for (j in 1:2) nested[i, j] = (i + 2 * j, several[i]);
  (q, r) = qr_thin(derived.2 + identity_matrix(2));
}
