# Times one peer: Rscript peers.R JOB SEEDS FILE...
# Each file is a CSV whose last column is the response, and SEEDS lists how many runs each gets, as in 3,3,1.
# Prints a line "RESULT file value seconds CPU-seconds" for each run, and "SETUP job CPU-seconds" for any compiling.
arguments <- commandArgs(trailingOnly = TRUE)
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))

cpu_seconds <- function() sum(proc.time()[c("user.self", "sys.self", "user.child", "sys.child")], na.rm = TRUE)

# The data of each Stan program. A censored time has its event in the column before it.
plain_data <- function(X, y) list(n = nrow(X), p = ncol(X), X = X, y = y)
censored_data <- function(X, y) c(plain_data(X[, -ncol(X), drop = FALSE], y), list(event = X[, ncol(X)]))
zeros_first <- function(X, y) c(plain_data(X[order(y), , drop = FALSE], sort(y)), zeros = sum(y == 0))
trials_data <- function(X, y) {
  list(n = nrow(X), p = X[1, "p"], subj = X[, "subj"], item = X[, "item"], slope = X[, "slope"], y = y)
}

stan_job <- function(program, as_data = plain_data) function() {
  boost <- if (dir.exists("/usr/include/boost")) "/usr/include"
  model <- rstan::stan_model(file.path(here, paste0(program, ".stan")), boost_lib = boost, auto_write = FALSE)
  function(X, y, seed) {
    fit <- rstan::sampling(model, as_data(X, y), chains = 4, iter = 2000, warmup = 1000, cores = 1, seed = seed,
                           refresh = 0, control = list(adapt_delta = 0.95))
    bridgesampling::bridge_sampler(fit, silent = TRUE)$logml
  }
}

probit_job <- function() function(X, y, seed) {
  fit <- MCMCpack::MCMCprobit(y ~ X, burnin = 500, mcmc = 5000, b0 = 0, B0 = 1 / 6.25^2, seed = seed,
                              marginal.likelihood = "Chib95")
  attr(fit, "logmarglike")
}

monomvn_draws <- function(X, y, draws) monomvn::bhs(X, y, T = draws, thin = 1, RJ = FALSE, verb = 0)$beta

bayesreg_draws <- function(X, y, draws) {
  t(bayesreg::bayesreg(y ~ ., data.frame(X, y), prior = "hs", n.samples = draws, burnin = 1, thin = 1, n.cores = 1)$beta)
}

# The draws go back to the caller, so that one estimator of the effective sample size judges every sampler.
sampler_job <- function(sample, draws) function() function(X, y, seed) {
  kept <<- sample(X, y, draws)
  0
}

bas_job <- function() function(X, y, seed) {
  fit <- BAS::bas.lm(y ~ ., data.frame(X, y), prior = "g-prior", alpha = length(y), n.models = 2^ncol(X),
                     modelprior = BAS::beta.binomial(1, 1), method = "deterministic")
  sum(fit$probne0[-1])
}

stan <- c("rstan", "bridgesampling")
jobs <- list(
  stan = list(stan, stan_job("horseshoe")),
  stan_ordinal = list(stan, stan_job("ordinal")),
  stan_weibull = list(stan, stan_job("weibull", censored_data)),
  stan_zero_inflated = list(stan, stan_job("zero_inflated", zeros_first)),
  stan_maximal = list(stan, stan_job("maximal", trials_data)),
  mcmcpack = list("MCMCpack", probit_job),
  monomvn = list("monomvn", sampler_job(monomvn_draws, 1000)),
  monomvn_long = list("monomvn", sampler_job(monomvn_draws, 50000)),
  bayesreg = list("bayesreg", sampler_job(bayesreg_draws, 1000)),
  bayesreg_long = list("bayesreg", sampler_job(bayesreg_draws, 50000)),
  bas = list("BAS", bas_job)
)
job <- jobs[[arguments[1]]]
for (package in job[[1]]) {
  if (!requireNamespace(package, quietly = TRUE)) quit(status = 3)
  cat("VERSION", package, format(packageVersion(package)), "\n")
}
used <- cpu_seconds()
run <- job[[2]]()
cat("SETUP", arguments[1], cpu_seconds() - used, "\n")
seeds <- setNames(as.integer(strsplit(arguments[2], ",")[[1]]), arguments[-(1:2)])
for (file in names(seeds)) {
  table <- as.matrix(read.csv(file))
  for (seed in seq_len(seeds[[file]])) {
    set.seed(seed)
    kept <- NULL
    start <- Sys.time()
    used <- cpu_seconds()
    value <- run(table[, -ncol(table), drop = FALSE], table[, ncol(table)], seed)
    seconds <- c(as.numeric(Sys.time() - start, units = "secs"), cpu_seconds() - used)
    cat("RESULT", basename(file), sprintf("%.6f", value), seconds, "\n")
    if (endsWith(arguments[1], "_long")) write.csv(kept, paste0(file, ".draws"), row.names = FALSE)
  }
}
