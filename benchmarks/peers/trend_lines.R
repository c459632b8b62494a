# A credibility line for each risk, and its premium at a later time.
# Arguments: the file, the package (actuar, lme4 or nlme), that time, the number of runs.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(arguments[2], character.only = TRUE))
long <- read.csv(arguments[1])
later <- as.numeric(arguments[3])

# cm needs one row for each risk. Reshaping is left out of its time.
periods <- max(long$period)
wide <- data.frame(
  risk = long$risk[long$period == 1],
  ratio = matrix(long$ratio, ncol = periods, byrow = TRUE),
  weight = matrix(long$weight, ncol = periods, byrow = TRUE)
)
extend <- function(lines) lines[[1]] + lines[[2]] * later

premiums_by <- list(
  actuar = function() {
    model <- do.call(cm, list(
      ~risk, quote(wide), ratios = 1 + 1:periods, weights = 1 + periods + 1:periods,
      regformula = ~time, regdata = long[1:periods, "time", drop = FALSE]
    ))
    # Reading the coefficients spares it a call of predict.lm for every risk.
    vapply(model$adj.models, function(line) extend(line$coefficients), 0)
  },
  lme4 = function() {
    # The derivatives only serve a check of convergence, and lme4's notes on performance advise leaving them out.
    model <- lmer(ratio ~ time + (time | risk), long, weights = weight, control = lmerControl(calc.derivs = FALSE))
    extend(ranef(model, condVar = FALSE)$risk) + extend(fixef(model))
  },
  nlme = function() {
    model <- lme(
      ratio ~ time, long, random = ~ time | risk, method = "ML", weights = varFixed(~ I(1 / weight)),
      correlation = corARMA(form = ~ period | risk, q = 1), control = lmeControl(apVar = FALSE)
    )
    extend(coef(model))
  }
)

times <- numeric()
for (run in seq_len(as.integer(arguments[4]))) {
  times[run] <- system.time(premiums <- premiums_by[[arguments[2]]]())[["elapsed"]]
}
cat(jsonlite::toJSON(list(seconds = median(times), premiums = unname(premiums)), digits = NA, auto_unbox = TRUE), "\n")
