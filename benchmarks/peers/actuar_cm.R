# Bühlmann–Straub or hierarchical premiums by actuar's cm. Arguments: the file, the levels, the number of runs.
suppressMessages(library(actuar))
arguments <- commandArgs(trailingOnly = TRUE)
long <- read.csv(arguments[1])
levels <- strsplit(arguments[2], ",")[[1]]

# cm needs one row for each risk. Reshaping is left out of its time.
periods <- max(long$period)
wide <- data.frame(
  long[long$period == 1, levels, drop = FALSE],
  ratio = matrix(long$ratio, ncol = periods, byrow = TRUE),
  weight = matrix(long$weight, ncol = periods, byrow = TRUE),
  row.names = NULL
)
formula <- reformulate(sapply(seq_along(levels), function(depth) paste(levels[1:depth], collapse = ":")))
ratios <- length(levels) + 1:periods

times <- numeric()
for (run in seq_len(as.integer(arguments[3]))) {
  times[run] <- system.time({
    model <- do.call(cm, list(formula, quote(wide), ratios = ratios, weights = ratios + periods, method = "Ohlsson"))
    premiums <- predict(model)
  })[["elapsed"]]
}

if (is.list(premiums)) premiums <- premiums[[length(levels)]]
answer <- list(seconds = median(times), premiums = unname(premiums))
cat(jsonlite::toJSON(answer, digits = NA, auto_unbox = TRUE), "\n")
