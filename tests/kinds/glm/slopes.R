# Writes slopes.json: R on `books.sloped_book()`, with random slopes, offsets and Cook's distance. From the repository root:
#   python -c "import pyarrow as a, pyarrow.csv as c, tests.kinds.glm.books as b; c.write_csv(a.table(b.sloped_book()), 'book.csv')"
#   Rscript tests/kinds/glm/slopes.R book.csv > tests/kinds/glm/slopes.json
suppressMessages({library(MASS); library(lme4); library(glmmTMB)})
book <- read.csv(commandArgs(trailingOnly = TRUE)[1])
shown <- c(1, 2, 100)
# R's optimisers need covariates of order 1. Results are turned back into the book's units.
book <- transform(book, a = (age - 45) / 10, p = (power - 80) / 20)
units <- rbind(c(1, -4.5, -4), c(0, 0.1, 0), c(0, 0, 0.05))

mixed <- function(model, ..., per = 1, scaled = TRUE) {
  part <- function(x) if (inherits(model, "glmmTMB")) x$cond else x
  town <- unclass(part(VarCorr(model))$town)[, , drop = FALSE]
  back <- if (scaled) units[1:nrow(town), 1:nrow(town), drop = FALSE] else diag(nrow(town))
  list(request = list(...), covariance = back %*% town %*% t(back), broker = as.numeric(part(VarCorr(model))$broker),
       effects = as.vector(as.matrix(part(ranef(model))$town) %*% t(back)), aic = AIC(model),
       log_likelihood = as.numeric(logLik(model)), premiums = unname((fitted(model) / per)[shown]))
}
control <- glmmTMBControl(optCtrl = list(rel.tol = 1e-13, sing.tol = 1e-20, iter.max = 1000, eval.max = 1000))
tmb <- function(formula, family) suppressWarnings(glmmTMB(formula, book, family, control = control))
exact <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))
slopes <- list(
  poisson = mixed(tmb(claims ~ car + a + p + offset(log(years)) + (a | town), poisson), per = book$years,
    response = "claims", exposure = "years", random = I("town"), random_slopes = I("age")),
  `poisson, two slopes, a crossed factor and manual rates` = mixed(
    tmb(claims ~ car + a + p + offset(log(years * manual)) + (a + p | town) + (1 | broker), poisson), per = book$years,
    response = "claims", exposure = "years", expected = "manual", random = c("town", "broker"), random_slopes = c("age", "power")),
  `negative-binomial` = mixed(tmb(clustered ~ car + a + p + offset(log(years)) + (a | town), nbinom2), per = book$years,
    response = "clustered", exposure = "years", family = "negative-binomial", random = I("town"), random_slopes = I("age")),
  `binomial probit` = mixed(tmb(cbind(lapses, trials - lapses) ~ car + a + p + (a | town), binomial("probit")),
    response = "lapses", exposure = "trials", family = "binomial", link = "probit", random = I("town"), random_slopes = I("age")),
  gamma = mixed(tmb(cost ~ car + a + p + (a + p | town), Gamma("log")),
    response = "cost", family = "gamma", random = I("town"), random_slopes = c("age", "power")),
  `normal, REML` = mixed(lmer(cost ~ car + age + power + (a | town) + (1 | broker), book, TRUE, exact, weights = years),
    response = "cost", weight = "years", family = "normal", random = c("town", "broker"), random_slopes = I("age"), method = "pseudo-likelihood"),
  `normal, REML, the levels of a factor` = mixed(lmer(cost ~ car + age + power + (car | town), book, TRUE, exact), scaled = FALSE,
    response = "cost", family = "normal", random = I("town"), random_slopes = I("car"), method = "pseudo-likelihood"),
  `intercepts on manual rates` = mixed(tmb(cost ~ car + a + p + offset(log(manual)) + (1 | town), Gamma("log")),
    response = "cost", family = "gamma", expected = "manual", random = I("town"))
)

plain <- function(model, ..., per = 1) list(
  request = list(..., expected = "manual"), standard_error = unname(coef(summary(model))[, 2]), null_deviance = model$null.deviance,
  premiums = unname((fitted(model) / per)[shown]), cooks_distance = unname(cooks.distance(model)[shown]))
tight <- glm.control(1e-14, 200)
offsets <- list(
  poisson = plain(glm(claims ~ car + age + power + offset(log(years * manual)), poisson, book, control = tight),
    per = book$years, response = "claims", exposure = "years"),
  `negative-binomial` = plain(glm.nb(clustered ~ car + age + power + offset(log(years * manual)), book, control = glm.control(1e-12, 200)),
    per = book$years, response = "clustered", exposure = "years", family = "negative-binomial"),
  gamma = plain(glm(cost ~ car + age + power + offset(log(manual)), Gamma("log"), book, years, control = tight),
    response = "cost", weight = "years", family = "gamma"),
  binomial = plain(glm(cbind(lapses, trials - lapses) ~ car + age + power + offset(qlogis(manual)), binomial, book, control = tight),
    response = "lapses", exposure = "trials", family = "binomial"),
  normal = plain(glm(cost ~ car + age + power + offset(manual), gaussian, book), response = "cost", family = "normal")
)

lines <- function(cases) paste0('"', names(cases), '": ', sapply(cases, jsonlite::toJSON, auto_unbox = TRUE, digits = I(7)), collapse = ",\n")
cat('{"slopes": {\n', lines(slopes), '\n}, "offsets": {\n', lines(offsets), "\n}}\n", sep = "")
