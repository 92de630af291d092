# CR2 standard errors and tests from clubSandwich, for tests/data/sandwich.json.
# Each model is fitted by nlme and whitened by its fitted covariance; least squares on the whitened
# rows then has the same estimates. Run from the top of the checkout.
suppressMessages({library(nlme); library(clubSandwich); library(jsonlite)})
chicks <- subset(read.csv("datasets/chicks.csv"), day %in% c(0, 4, 8, 12, 16, 21))
chicks$visit <- match(chicks$day, sort(unique(chicks$day)))

robust <- function(formula, covariance, contrasts) {
  x <- model.matrix(formula, chicks); y <- chicks$weight
  for (rows in split(seq_along(y), chicks$chick)) {
    root <- t(chol(covariance(chicks[rows, ])))
    x[rows, ] <- forwardsolve(root, x[rows, , drop = FALSE]); y[rows] <- forwardsolve(root, y[rows])
  }
  weights <- t(sapply(contrasts, function(names) as.numeric(colnames(x) %in% names)))
  fit <- lm(y ~ 0 + x); v <- vcovCR(fit, chicks$chick, "CR2")
  each <- linear_contrast(fit, v, weights); all <- Wald_test(fit, weights, v, test = "HTZ")
  list(estimate = each$Est, se = each$SE, df = each$df, f = all$Fstat, f_df = all$df_denom)
}
diets <- paste0("dietprotein", c(10, 20, 40))

tight <- lmeControl(maxIter = 500, msMaxIter = 500, msTol = 1e-12, tolerance = 1e-12)
lines <- lme(weight ~ diet * day, chicks, ~ 0 + day | chick, control = tight)
of_lines <- function(d) outer(d$day, d$day) * c(getVarCov(lines)) + diag(sigma(lines)^2, nrow(d))
visits <- gls(weight ~ diet * factor(day), chicks, corAR1(form = ~ visit | chick),
              varIdent(form = ~ 1 | visit), control = glsControl(msTol = 1e-12, tolerance = 1e-12))
of_visits <- function(d) getVarCov(visits, "1")[d$visit, d$visit, drop = FALSE]

write_json(list(
  about = paste("clubSandwich", packageVersion("clubSandwich"), "by tests/oracles/sandwich.R"),
  lines = robust(weight ~ diet * day, of_lines, paste0(diets, ":day")),
  visits = robust(weight ~ diet * factor(day), of_visits,
                  lapply(diets, function(diet) c(diet, paste0(diet, ":factor(day)21"))))
), "tests/data/sandwich.json", auto_unbox = TRUE, digits = 10, pretty = TRUE)
