# Claim frequency with a random intercept for each postcode, by Laplace's method in glmmTMB.
suppressMessages(library(glmmTMB))
policies <- read.csv(commandArgs(trailingOnly = TRUE)[1])

seconds <- system.time({
  # Standardised covariates save the optimiser many steps.
  policies$bm <- as.vector(scale(policies$bm))
  policies$ageph <- as.vector(scale(policies$ageph))
  model <- glmmTMB(
    nclaims ~ coverage + fuel + bm + ageph + offset(log(expo)) + (1 | postcode),
    data = policies, family = poisson
  )
  # predict() would build the whole objective again.
  effects <- ranef(model)$cond$postcode[as.character(policies$postcode), 1]
  premiums <- exp(as.vector(getME(model, "X") %*% fixef(model)$cond) + effects)
})[["elapsed"]]

answer <- list(seconds = seconds, premiums = premiums[1:1000], variance = VarCorr(model)$cond$postcode[1, 1])
cat(jsonlite::toJSON(answer, digits = NA, auto_unbox = TRUE), "\n")
