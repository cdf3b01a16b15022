# Times BayesFactor and lme4: Rscript designs.R FOLDER RUNS
# FOLDER holds crossed.csv. The packages' own tables are written beside it, for chibhs to read.
# Prints a line "RESULT case value error seconds" for each run.
arguments <- commandArgs(trailingOnly = TRUE)
for (package in c("BayesFactor", "lme4")) {
  if (!suppressMessages(require(package, character.only = TRUE))) quit(status = 3)
  cat("VERSION", package, as.character(packageVersion(package)), "\n")
}
options(BFprogress = FALSE)
setwd(arguments[1])
runs <- as.integer(arguments[2])

data(puzzles)
teeth <- transform(ToothGrowth, logdose = log(dose), dose = factor(paste0("d", dose)))
pairs <- data.frame(gain = diff(sleep$extra, lag = 10))
crossed <- read.csv("crossed.csv", stringsAsFactors = TRUE)
for (name in c("chickwts", "teeth", "pairs", "puzzles", "InstEval")) {
  write.csv(get(name), paste0(name, ".csv"), row.names = FALSE)
}

report <- function(name, times, work) for (seed in seq_len(times)) {
  set.seed(seed)
  start <- Sys.time()
  found <- work()
  cat("RESULT", name, sprintf("%.6f", found), as.numeric(Sys.time() - start, units = "secs"), "\n")
}
first <- function(test) c(test@bayesFactor$bf[1], test@bayesFactor$error[1])
small <- function(name, test) {
  test()  # So that no clock counts loading.
  report(name, runs, function() first(test()))
}

small("paired", function() ttestBF(pairs$gain))
small("one_sided", function() ttestBF(pairs$gain, nullInterval = c(0, Inf)))
small("two_samples", function() ttestBF(formula = len ~ supp, data = teeth))
small("one_way", function() lmBF(weight ~ feed, chickwts))
small("two_way", function() lmBF(len ~ supp * dose, teeth))
small("covariate", function() lmBF(len ~ supp * logdose, teeth))
small("repeated", function() lmBF(RT ~ shape * color + ID, puzzles, whichRandom = "ID"))
small("repeated_slopes", function() lmBF(RT ~ shape * color + ID + ID:shape + ID:color, puzzles, whichRandom = "ID"))
groups <- c("subject", "item")
report("crossed", 1, function() first(lmBF(y ~ a * b + subject + item, crossed, whichRandom = groups)))
slopes <- y ~ a * b + subject + item + subject:a + subject:b + item:a + item:b
report("crossed_slopes", 1, function() first(lmBF(slopes, crossed, whichRandom = groups)))
report("lmer", 1, function() c(logLik(lmer(y ~ service + (1 | s) + (1 | d), InstEval)), 0))
