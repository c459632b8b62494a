# The two-covariates study as a loop over lmer. The portfolios are drawn beforehand, so that both sides fit the same ones.
suppressMessages(library(lme4))
books <- read.csv(commandArgs(trailingOnly = TRUE)[1])
books$entity <- factor(books$entity)
books <- split(books, books$replicate)

# The derivatives only serve a check of convergence, and lme4's notes on performance advise leaving them out.
control <- lmerControl(calc.derivs = FALSE, check.conv.singular = "ignore")
seconds <- system.time({
  found <- vapply(books, function(book) {
    model <- lmer(y ~ x + (x | entity), data = book, weights = weight, REML = FALSE, control = control)
    between <- VarCorr(model)$entity
    last <- book$period == max(book$period)
    c(between[1, 1], between[1, 2], between[2, 2], sigma(model)^2, mean((fitted(model) - book$mean)[last]^2))
  }, numeric(5))
})[["elapsed"]]

mse <- c(rowMeans((found[1:4, ] - c(9, 4, 9, 16))^2), mean(found[5, ]))
cat(jsonlite::toJSON(list(seconds = seconds, mse = mse), digits = NA, auto_unbox = TRUE), "\n")
