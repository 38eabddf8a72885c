parameters {
  cov_matrix[3] s;
  array[2] cov_matrix[2] ss;
  corr_matrix[4] r;
  array[2] corr_matrix[2] rs;
  cholesky_factor_cov[3] l;
  cholesky_factor_cov[4, 2] tall;
  cholesky_factor_corr[4] c;
  array[2] cholesky_factor_corr[3] cs;
  cholesky_factor_corr[1] single;
}
model {
  target += s[3, 1] * ss[2, 1, 2] + r[4, 2] * rs[1, 2, 1] + l[3, 2] * tall[4, 1] + tall[2, 2];
  target += c[4, 3] * cs[2, 3, 1] + single[1, 1] * c[3, 3];
}
