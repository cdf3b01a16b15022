// The model of chibhs with likelihood="ordinal" and the horseshoe, non-centred, with every constant of its density.
data {
  int<lower=1> n;
  int<lower=1> p;
  matrix[n, p] X;
  int<lower=1> y[n];
}
transformed data {
  int K = max(y);
}
parameters {
  simplex[K] shares;  // The categories' probabilities where the linear predictor is 0.
  real<lower=0> tau;
  vector<lower=0>[p] lambda;
  vector[p] z;
}
model {
  vector[K - 1] cutpoints = logit(cumulative_sum(shares[1:(K - 1)]));
  target += cauchy_lpdf(tau | 0, 1) + cauchy_lpdf(lambda | 0, 1) + (p + 1) * log(2) + normal_lpdf(z | 0, 1);
  target += lgamma(K);  // The density of the uniform Dirichlet.
  target += ordered_logistic_lpmf(y | X * (z .* lambda * tau), cutpoints);
}
