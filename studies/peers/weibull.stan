// The model of chibhs with likelihood="weibull", right censoring and the horseshoe, non-centred, with every constant
// of its density.
data {
  int<lower=1> n;
  int<lower=1> p;
  matrix[n, p] X;
  vector<lower=0>[n] y;
  vector<lower=0, upper=1>[n] event;
}
transformed data {
  vector[n] log_y = log(y);
  real log_m = mean(log_y);  // The geometric mean m is the density of the flat intercept.
  real events = sum(event);
  real jacobian = -dot_product(event, log_y);
}
parameters {
  real alpha;  // From log m.
  real log_variance;  // Jeffreys's prior has the density 1 on this scale.
  real<lower=0> tau;
  vector<lower=0>[p] lambda;
  vector[p] z;
}
model {
  real sigma = exp(log_variance / 2);
  vector[n] w = (log_y - (log_m + alpha)) / sigma - X * (z .* lambda * tau);
  target += cauchy_lpdf(tau | 0, 1) + cauchy_lpdf(lambda | 0, 1) + (p + 1) * log(2) + normal_lpdf(z | 0, 1) + log_m;
  target += dot_product(event, w) - events * log(sigma) + jacobian - sum(exp(w));
}
