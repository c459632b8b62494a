# A frequency tariff with four curves, five factors and a map, by bam in mgcv. Rows marked `held_out` are only predicted.
suppressMessages(library(mgcv))
policies <- read.csv(commandArgs(trailingOnly = TRUE)[1], stringsAsFactors = TRUE)
learn <- policies[policies$held_out == 0, ]

fit <- function() {
  bam(
    nclaims ~ s(ageph, bs = "cr") + s(bm, bs = "cr") + s(power, bs = "cr") + s(agec, bs = "cr") + s(long, lat) +
      coverage + sex + fuel + use + fleet + offset(log(expo)),
    data = learn, family = poisson, discrete = TRUE
  )
}
model <- fit()
seconds <- median(replicate(3, system.time(fit())[["elapsed"]]))

test <- transform(policies[policies$held_out == 1, ], expo = 1)
premiums <- as.vector(predict(model, test, type = "response"))
cat(jsonlite::toJSON(list(seconds = seconds, premiums = premiums), digits = NA, auto_unbox = TRUE), "\n")
