# Usage: Rscript peers.R TOOL FILE M. Prints the seconds that imputing, analysing and pooling took, then the result.
arguments <- commandArgs(trailingOnly = TRUE)
tool <- arguments[1]
m <- as.integer(arguments[3])
suppressPackageStartupMessages(library(if (tool == "amelia") "Amelia" else "mice", character.only = TRUE))
trial <- read.csv(arguments[2], stringsAsFactors = TRUE)[-1]
model <- reformulate(c("arm", "base"), tail(names(trial), 1))
absent <- is.na(trial)
monotone <- all(absent[, -1] >= absent[, -ncol(trial)])

impute <- function() {
  if (tool == "amelia") {
    return(amelia(transform(trial, arm = as.numeric(arm == "T")), m = m, p2s = 0)$imputations)
  }
  if (tool == "mice_default") {
    return(complete(mice(trial, m = m, printFlag = FALSE), "all"))
  }
  if (monotone) {
    earlier <- 1 * lower.tri(diag(ncol(trial)))
    dimnames(earlier) <- list(names(trial), names(trial))
    imputed <- mice(trial, m = m, method = "norm", predictorMatrix = earlier, maxit = 1, printFlag = FALSE)
  } else {
    imputed <- mice(trial, m = m, method = "norm", printFlag = FALSE)
  }
  complete(imputed, "all")
}

set.seed(1)
seconds <- system.time({
  fits <- sapply(impute(), function(completed) coef(summary(lm(model, completed)))[2, 1:2])
  between <- var(fits[1, ])
  pooled <- c(mean(fits[1, ]), sqrt(mean(fits[2, ]^2) + (1 + 1 / m) * between), sqrt(between / m))
})[["elapsed"]]
cat(sprintf("%.10g", c(seconds, pooled)), "\n")
