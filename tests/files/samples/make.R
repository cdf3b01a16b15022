# Writes the samples that Python cannot: run `Rscript make.R` here. It needs haven, and ReadStat's library.
library(haven)

kinds <- data.frame(
  count = c(3L, NA, 1L, 2L),
  down = 4:1,
  flag = c(TRUE, NA, FALSE, TRUE),
  text = c("NA", NA, "é", iconv("ü", "UTF-8", "latin1")),
  digits = as.character(c(1, NA, 2, 1)),
  arm = factor(c("low", "high", NA, "low"), c("low", "unused", "high")),
  grade = ordered(c(10, 2, 2, 10), c(10, 2)),
  day = as.Date(c("2024-01-31", NA, "9999-12-31", "1900-01-01")),
  moment = as.POSIXct("2024-01-31 12:00:00", tz = "Asia/Tokyo") + 0:3,
  wait = as.difftime(c(1, 2, NA, 0.5), units = "hours"),
  row.names = c("w", "x", "y", "z")
)
kinds$answer <- labelled_spss(c(2, 1, 9, 2), c(Yes = 1, No = 2, Refused = 9), na_values = 9)
kinds$age <- labelled_spss(c(90, 31, -8, 45), c("90 or older" = 90), na_range = c(-9, -1))
kinds$scaled <- scale(c(1, 2, 3, 4), scale = FALSE)
kinds$pair <- cbind(a = 1:4, b = 5:8)
kinds$nested <- list(1, 1:2, "a", NULL)
kinds$clock <- as.POSIXlt(kinds$moment)
saveRDS(kinds, "kinds.rds")

first <- data.frame(y = c(1.5, 2.5), x = 1:2)
second <- tibble::tibble(z = c("a", "b"))
delayedAssign("promised", writeLines("run", "was_run"))
helper <- function() writeLines("run", "was_run")
save(first, second, helper, file = "two_tables.RData", compress = "xz")
save(first, helper, file = "one_table.RData", compress = "bzip2")
save(first, promised, file = "promise.RData", eval.promises = FALSE)
saveRDS(structure(list(x = 1:2e9), class = "data.frame", row.names = c(NA, -2e9L)), "endless.rds")

trial <- data.frame(
  y = c(1.5, tagged_na("A"), 2.5, 4),
  sex = structure(c(2, 1, 1, 2), format.sas = "SEXF"),
  day = as.Date("2024-01-31") + 0:3,
  site = c("Zürich", "", "Bern", "Bern")
)
suppressWarnings(write_sas(trial, "trial.sas7bdat"))
system("cc catalogue.c -lreadstat && ./a.out > formats.sas7bcat && rm a.out")
system("gzip -nf trial.sas7bdat formats.sas7bcat")

# This one needs lubridate and bit64.
Odd <- methods::setClass("Odd", contains = "numeric", representation(unit = "numeric"))
classes <- data.frame(
  whole = as.character(c(200000L, -3L, NA, 1000000L)),
  real = as.character(c(0.7 + 0.1, 0.8, 200000, 1 / 3)),
  far = as.character(c(-Inf, 1.25e-7, 123456789012345678, NA)),
  id = bit64::as.integer64(c("20240131000000001", "20240131000000002", NA, "7"))
)
classes$stay <- lubridate::period(c("2d 3H", "1y 1m", NA, "90M 5S"))
classes$stay_in_r <- as.numeric(classes$stay)
classes$span <- lubridate::dminutes(1:4)
classes$odd <- Odd(c(1, 2, 3, 4), unit = 10)
saveRDS(classes, "classes.rds")
