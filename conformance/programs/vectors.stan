parameters {
  simplex[4] p;
  simplex[1] one;
  array[2] simplex[3] rows_of;
  ordered[3] o;
  array[2] positive_ordered[3] q;
  unit_vector[3] u;
  array[2] unit_vector[2] turns;
  sum_to_zero_vector[4] z;
  array[2] sum_to_zero_vector[3] zs;
  sum_to_zero_matrix[3, 4] zm;
}
model {
  target += p[1] * p[3] + one[1] * rows_of[2, 1] - rows_of[1, 3] * o[2] + q[2, 1] * q[1, 3];
  target += u[1] * turns[2, 1] + z[1] * z[4] + zs[2, 1] * zs[1, 2] + zm[1, 2] * zm[3, 4];
}
