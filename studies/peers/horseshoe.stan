// The horseshoe model of chibhs, non-centred, with every constant of its density. X must be centred.
// The rows enter through their QR factor, as they do in chibhs, so that a gradient does not depend on n.
data {
  int<lower=1> n;
  int<lower=1> p;
  matrix[n, p] X;
  vector[n] y;
}
transformed data {
  int k = min(n, p + 1);
  matrix[n, p + 1] bordered = append_col(X, y - mean(y));
  matrix[k, p + 1] R = bordered[1:k];
  real spread = sd(y);
  matrix[k, p] root;
  vector[k] response;
  if (n > p) R = qr_thin_R(bordered);
  root = R[, 1:p];
  response = R[, p + 1];
}
parameters {
  real alpha;  // From the mean of y, in its standard errors.
  real log_variance;  // From the variance of y.
  real<lower=0> tau;
  vector<lower=0>[p] lambda;
  vector[p] z;
}
model {
  real sigma = spread * exp(log_variance / 2);
  real squares = dot_self(response - root * (z .* lambda) * (tau * sigma)) + square(spread * alpha);
  target += cauchy_lpdf(tau | 0, 1) + cauchy_lpdf(lambda | 0, 1) + (p + 1) * log(2);
  target += normal_lpdf(z | 0, 1) + log(spread / sqrt(n));
  target += -n * log(sqrt(2 * pi()) * sigma) - squares / (2 * square(sigma));
}
