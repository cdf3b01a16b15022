// The model of chibhs with likelihood="zero_inflated(negbin)" and the horseshoe, non-centred, with every constant of
// its density. The rows with a count of 0 come first, so that the others take one vectorised call.
data {
  int<lower=1> n;
  int<lower=1> p;
  int<lower=1, upper=n - 1> zeros;
  matrix[n, p] X;
  int<lower=0> y[n];
}
parameters {
  real alpha;
  real<lower=0> spread;  // The size is its inverse square.
  real<lower=0, upper=1> inflation;
  real<lower=0> tau;
  vector<lower=0>[p] lambda;
  vector[p] z;
}
model {
  real h = inv_square(spread);
  vector[n] eta = alpha + X * (z .* lambda * tau);
  vector[zeros] mass_at_zero = exp(-h * log1p_exp(eta[1:zeros] - log(h)));
  target += cauchy_lpdf(tau | 0, 1) + cauchy_lpdf(lambda | 0, 1) + (p + 1) * log(2) + normal_lpdf(z | 0, 1);
  target += normal_lpdf(alpha | 0, 10) + exponential_lpdf(spread | 1);
  target += sum(log(inflation + (1 - inflation) * mass_at_zero));
  target += (n - zeros) * log1m(inflation) + neg_binomial_2_log_lpmf(y[(zeros + 1):n] | eta[(zeros + 1):n], h);
}
