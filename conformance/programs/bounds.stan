transformed data {
  vector[3] low = [-1, 0, negative_infinity()]';
  array[2] real high = {2, positive_infinity()};
}
parameters {
  real<lower=-1> a;
  real<upper=a> b;
  real<lower=b, upper=a> c;
  vector<lower=low>[3] v;
  row_vector<lower=0, upper=a + 2>[2] t;
  matrix<upper=1>[2, 3] m;
  array[2] real<lower=-3, upper=high> z;
  array[2] vector<lower={v, 2 * v}>[3] u;
  array[2, 2] matrix<lower=0>[1, 2] h;
  real<lower=negative_infinity(), upper=positive_infinity()> open;
  real<offset=a, multiplier=a + 2> shifted;
  vector<offset=v, multiplier=2>[3] each;
  array[2] real<multiplier=t[1]> scaled;
  vector[0] nothing;
}
model {
  target += a * b - c + v[1] * v[3] + t[2] * m[2, 1] + m[1, 3] + z[1] * z[2] + u[2, 1] * u[1, 3];
  target += h[2, 1, 1, 2] - h[1, 2, 1, 1] * open + shifted * each[2] + scaled[2];
}
