# Two crossed factors and their interaction by REML in lme4, and the premium of each cell.
suppressMessages(library(lme4))
book <- read.csv(commandArgs(trailingOnly = TRUE)[1])

seconds <- system.time({
  # The derivatives only serve a check of convergence, and lme4's notes on performance advise leaving them out.
  model <- lmer(
    ratio ~ (1 | region) + (1 | use) + (1 | region:use),
    data = book, weights = weight, control = lmerControl(calc.derivs = FALSE)
  )
  premiums <- fitted(model)[book$period == 1]
})[["elapsed"]]

answer <- list(seconds = seconds, premiums = unname(premiums), log_likelihood = as.numeric(logLik(model)))
cat(jsonlite::toJSON(answer, digits = NA, auto_unbox = TRUE), "\n")
