// The model of chibhs for RT ~ condition + (condition | subj) + (condition | item) with likelihood="lognormal", or with
// p = 0 its null. It is non-centred, and has the default priors and every constant of its density.
functions {
  // Each row's effects over sigma, from its level's standard normals.
  vector by_row(vector z0, vector z1, vector s, real rho, int[] level, vector slope) {
    vector[rows(z0)] intercepts = s[1] * z0;
    vector[rows(z0)] slopes = (s[2] * rho) * z0 + (s[2] * sqrt(1 - square(rho))) * z1;
    return intercepts[level] + slopes[level] .* slope;
  }
}
data {
  int<lower=1> n;
  int<lower=0, upper=1> p;
  int<lower=1> subj[n];
  int<lower=1> item[n];
  vector[n] slope;  // The condition, as plus or minus the root of 1/2.
  vector<lower=0>[n] y;
}
transformed data {
  vector[n] centred = log(y) - mean(log(y));
  vector[n] x = (slope - mean(slope)) / (sd(slope) * sqrt(n - 1.0));
  // The flat intercept's density, the Jacobian of log y, four half-Cauchys and two LKJ(2) densities.
  real constant = (1 - n) * mean(log(y)) + 4 * log(2) + 2 * log(0.75);
}
parameters {
  // The intercept and log sigma^2, whose priors are flat; then, with p = 1, log tau, log lambda and the slope's normal.
  vector[2 + 3 * p] b;
  vector<lower=0>[4] s;
  vector<lower=-1, upper=1>[2] rho;
  vector[max(subj)] subj0;
  vector[max(subj)] subj1;
  vector[max(item)] item0;
  vector[max(item)] item1;
}
model {
  real sigma = exp(b[2] / 2);
  vector[n] effects = by_row(subj0, subj1, s[1:2], rho[1], subj, slope)
                      + by_row(item0, item1, s[3:4], rho[2], item, slope);
  if (p == 1) {
    effects += (exp(b[3] + b[4]) * b[5]) * x;
    target += cauchy_lpdf(exp(b[3:4]) | 0, 1) + 2 * log(2) + b[3] + b[4] + std_normal_lpdf(b[5]);
  }
  target += constant + cauchy_lpdf(s | 0, 1) + sum(log1m(square(rho)));
  target += std_normal_lpdf(subj0) + std_normal_lpdf(subj1) + std_normal_lpdf(item0) + std_normal_lpdf(item1);
  target += normal_lpdf(centred | b[1] + sigma * effects, sigma);
}
