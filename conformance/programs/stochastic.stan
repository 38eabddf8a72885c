data {
  row_stochastic_matrix[2, 2] given;
}
parameters {
  real before;
  row_stochastic_matrix[2, 3] by_row;
  column_stochastic_matrix[3, 2] by_column;
  array[2] column_stochastic_matrix[2, 3] several;
  real after;
}
transformed parameters {
  row_stochastic_matrix[2, 3] moved = given * by_row;
}
model {
  target += before * moved[1, 2] + after * by_column[3, 1] + several[2, 1, 3] * by_row[2, 1];
  target += sum(by_row * by_column .* given);
}
generated quantities {
  column_stochastic_matrix[3, 2] turned = by_row';
}
