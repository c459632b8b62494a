# Writes references.json: what R's glm, MASS, lme4 and glmmTMB give on `books.book()`. From the repository root:
#   python -c "import pyarrow as a, pyarrow.csv as c, tests.kinds.glm.books as b; c.write_csv(a.table(b.book()), 'book.csv')"
#   Rscript tests/kinds/glm/references.R book.csv > tests/kinds/glm/references.json
suppressMessages({library(MASS); library(lme4); library(glmmTMB)})
book <- read.csv(commandArgs(trailingOnly = TRUE)[1])
tight <- glm.control(1e-14, 200)
shown <- c(1, 2, 100)

plain <- function(model, ...) {
  table <- coef(summary(model))
  list(request = list(...), estimate = unname(table[, 1]), standard_error = unname(table[, 2]),
       p_value = unname(table[, 4]), deviance = deviance(model), dispersion = summary(model)$dispersion,
       theta = model$theta, log_likelihood = as.numeric(logLik(model)), aic = AIC(model), bic = BIC(model),
       leverage = unname(hatvalues(model)[shown]))
}
fit <- function(formula, family, start = NULL, weights = rep(1, nrow(book))) {
  environment(formula) <- environment()
  suppressWarnings(glm(formula, family, book, weights, start = start, control = tight))
}
cases <- list()
for (link in c("logit", "probit", "cloglog", "log")) {
  model <- fit(cbind(lapses, trials - lapses) ~ car + age, binomial(link), c(-1, 0, 0, 0))
  cases[[paste("binomial", link)]] <- plain(model, response = "lapses", exposure = "trials", family = "binomial", link = link)
}
for (link in c("log", "identity", "sqrt")) {
  model <- fit(claims ~ car + age, poisson(link), c(2, 0, 0, 0), book$trials)
  cases[[paste("poisson", link)]] <- plain(model, response = "claims", weight = "trials", link = link)
}
cases$`poisson exposure` <- plain(fit(claims ~ car + age + offset(log(years)), poisson), response = "claims", exposure = "years")
cases$quasipoisson <- plain(fit(claims ~ car + age + offset(log(years)), quasipoisson), response = "claims", exposure = "years", dispersion = "pearson")
for (family in c("normal", "gamma", "inverse-gaussian")) for (link in c("log", "identity", "inverse", "inverse-squared")) {
  made <- make.link(if (link == "inverse-squared") "1/mu^2" else link)
  maker <- switch(family, normal = gaussian, gamma = Gamma, inverse.gaussian)
  model <- fit(cost ~ car + age, maker(made), c(made$linkfun(mean(book$cost)), 0, 0, 0), book$years)
  cases[[paste(family, link)]] <- plain(model, response = "cost", weight = "years", family = family, link = link)
}
model <- glm.nb(clustered ~ car + age + offset(log(years)), book, control = glm.control(1e-12, 200))
cases$`negative-binomial exposure` <- plain(model, response = "clustered", exposure = "years", family = "negative-binomial")
model <- glm.nb(clustered ~ car + age, book, weights = trials, link = sqrt, control = glm.control(1e-12, 200))
cases$`negative-binomial weight` <- plain(model, response = "clustered", weight = "trials", family = "negative-binomial", link = "sqrt")

mixed <- function(model, ..., per = 1) {
  tmb <- inherits(model, "glmmTMB")
  part <- function(x) if (tmb) x$cond else x
  spread <- switch(family(model)$family, gaussian = , Gamma = list(dispersion = sigma(model)^2),
                   tweedie = list(dispersion = sigma(model)), nbinom2 = list(theta = sigma(model)))
  c(list(request = list(...), estimate = unname(part(fixef(model))), variances = lapply(part(VarCorr(model)), as.numeric),
         standard_error = unname(sqrt(diag(as.matrix(part(vcov(model)))))),
         log_likelihood = as.numeric(logLik(model)), premiums = unname((fitted(model) / per)[shown])), spread)
}
control <- glmmTMBControl(optCtrl = list(rel.tol = 1e-13, sing.tol = 1e-20, iter.max = 1000, eval.max = 1000))
tmb <- function(formula, family, ...) suppressWarnings(glmmTMB(formula, book, family, control = control, ...))
exact <- glmerControl("bobyqa", optCtrl = list(rhoend = 1e-10), tolPwrss = 1e-12)
random <- list(
  `poisson, nested and crossed` = mixed(
    tmb(claims ~ car + age + offset(log(years)) + (1 | town) + (1 | region) + (1 | broker), poisson),
    response = "claims", exposure = "years", random = c("town", "region", "broker"), per = book$years),
  `binomial cloglog` = mixed(
    tmb(cbind(lapses, trials - lapses) ~ car + age + (1 | town) + (1 | broker), binomial("cloglog")),
    response = "lapses", exposure = "trials", family = "binomial", link = "cloglog", random = c("town", "broker")),
  `negative-binomial` = mixed(
    tmb(clustered ~ car + age + offset(log(years)) + (1 | town), nbinom2),
    response = "clustered", exposure = "years", family = "negative-binomial", random = I("town"), per = book$years),
  gamma = mixed(tmb(cost ~ car + age + (1 | town) + (1 | broker), Gamma("log")),
    response = "cost", family = "gamma", random = c("town", "broker")),
  tweedie = mixed(
    tmb(paid ~ car + age + (1 | town), glmmTMB::tweedie, start = list(psi = 0), map = list(psi = factor(NA))),
    response = "paid", family = "tweedie", power = 1.5, random = I("town")),
  `normal, ML` = mixed(lmer(cost ~ car + age + (1 | town) + (1 | broker), book, FALSE, lmerControl("bobyqa"), weights = years),
    response = "cost", weight = "years", family = "normal", random = c("town", "broker")),
  `normal, REML` = mixed(lmer(cost ~ car + age + (1 | town) + (1 | broker), book, TRUE, lmerControl("bobyqa"), weights = years),
    response = "cost", weight = "years", family = "normal", random = c("town", "broker"), method = "pseudo-likelihood")
)
for (nodes in c(3, 25)) random[[paste("binary, quadrature", nodes)]] <- mixed(
  suppressWarnings(glmer(lapsed_twice ~ car + age + (1 | town), book, binomial, exact, nAGQ = nodes)),
  response = "lapsed_twice", family = "binomial", random = I("town"), method = "quadrature", quadrature_points = nodes)

lines <- function(cases) paste0('"', names(cases), '": ', sapply(cases, jsonlite::toJSON, auto_unbox = TRUE, digits = I(10), null = "null", na = "null"), collapse = ",\n")
cat('{"fixed": {\n', lines(cases), '\n}, "mixed": {\n', lines(random), "\n}}\n", sep = "")
