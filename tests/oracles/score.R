# Robust score statistics from glm, lm and clubSandwich, for tests/data/score.json.
# The hypothesis sets one coefficient to a value. Run from the top of the checkout.
suppressMessages({library(clubSandwich); library(jsonlite)})

score <- function(formula, family, data, name, value) {
  data$arm <- relevel(factor(data$arm), "placebo")
  fit <- glm(formula, family, data, control = glm.control(1e-13))
  x <- model.matrix(fit); v <- vcov(fit)
  null <- coef(fit) - v[, name] / v[name, name] * (coef(fit)[name] - value)
  predictor <- fit$linear.predictors + drop(x %*% (null - coef(fit)))
  mean <- family$linkinv(predictor); sd <- sqrt(family$variance(mean))
  pearson <- (fit$y - mean) / sd; weighted <- x * sd
  step <- lm(pearson ~ 0 + weighted); k <- match(name, colnames(x))
  scores <- vcovCR(step, data$subject, "CR2", form = "estfun")[k, ]
  t <- unname(coef(step)[k] / sqrt(vcovCR(step, data$subject, "CR2")[k, k]))
  # Hall's transformation, with one skewness for the contributions of both arms.
  side <- ifelse(tapply(data$arm != "placebo", data$subject, any), 1, -1)
  by_row <- split(drop(weighted %*% solve(crossprod(weighted))[, k]), data$subject)
  adjustments <- attr(vcovCR(step, data$subject, "CR2"), "adjustments")
  cubes <- mapply(function(a, w) sum((a %*% w)^2)^1.5, adjustments, by_row)
  g <- sum(side * scores^3) / sum(scores^2)^1.5 * sum(side * cubes) / sum(cubes)
  t + g * t^2 / 3 + g^2 * t^3 / 27 + g / 6
}
both <- function(...) sapply(c(0, -0.2), function(value) score(..., value = value))

write_json(list(
  about = paste("clubSandwich", packageVersion("clubSandwich"), "by tests/oracles/score.R;",
                "at the values 0 and -0.2"),
  respiratory_independence = both(outcome ~ arm + factor(center) + sex + age + baseline, binomial(),
                                  read.csv("tests/data/gee/respiratory.csv"), "armactive"),
  epilepsy_independence = both(seizures ~ log(baseline) + log(age) + arm + offset(log(weeks)),
                               poisson(), read.csv("tests/data/gee/epilepsy.csv"), "armprogabide")
), "tests/data/score.json", auto_unbox = TRUE, digits = 10, pretty = TRUE)
