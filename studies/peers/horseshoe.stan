// The horseshoe model of chibhs, non-centred, with every constant of its density.
data {
  int<lower=1> n;
  int<lower=1> p;
  matrix[n, p] X;
  vector[n] y;
}
parameters {
  real alpha;
  real log_variance;
  real<lower=0> tau;
  vector<lower=0>[p] lambda;
  vector[p] z;
}
model {
  real sigma = exp(log_variance / 2);
  target += cauchy_lpdf(tau | 0, 1) + cauchy_lpdf(lambda | 0, 1) + (p + 1) * log(2);
  target += normal_lpdf(z | 0, 1);
  target += normal_lpdf(y | alpha + X * (z .* lambda) * (tau * sigma), sigma);
}
