# Write tests/data/rpact.json. Run it from the top of the checkout, with rpact and jsonlite.
suppressMessages({library(rpact); library(jsonlite)})
spending <- list(obf = list(typeOfDesign = "asOF"), pocock = list(typeOfDesign = "asP"),
                 "power(2)" = list(typeOfDesign = "asKD", gammaA = 2),
                 "hsd(-4)" = list(typeOfDesign = "asHSD", gammaA = -4))
beta_spending <- list(obf = list(typeBetaSpending = "bsOF"), pocock = list(typeBetaSpending = "bsP"),
                      "power(2)" = list(typeBetaSpending = "bsKD", gammaB = 2))
schedules <- list(c(1, 2, 3) / 3, c(0.4, 1), c(0.25, 0.45, 0.8, 1))

describe <- function(name, t, sides = 1, bounds = NULL, beta = NULL, binding = FALSE) {
  options <- c(spending[[name]], list(informationRates = t, alpha = 0.025 * sides, sided = sides,
                                      beta = 0.1, tolerance = 1e-10))
  if (!is.null(bounds)) options <- c(options, list(futilityBounds = bounds, bindingFutility = binding))
  if (!is.null(beta)) options <- c(options, beta_spending[[beta]], list(bindingFutility = binding))
  design <- do.call(getDesignGroupSequential, options)
  found <- list(spending = name, fractions = t, sides = sides, binding = binding,
                upper = design$criticalValues,
                inflation = getDesignCharacteristics(design)$inflationFactor)
  if (!is.null(bounds)) found$bounds <- I(bounds)
  if (!is.null(beta)) found <- c(found, list(beta_spending = beta, lower = I(design$futilityBounds)))
  if (sides == 1 && is.null(beta)) {
    # A trial of one sample with standard deviation 1, which ends at its second look or its last.
    found$trials <- lapply(unique(c(2, length(t))), function(stop) {
      z <- c(rep(1.1, stop - 1), if (stop < length(t)) design$criticalValues[stop] + 0.3 else 2.25)
      n <- 600000 * t[1:stop]
      data <- getDataset(overallN = round(n), overallMeans = z / sqrt(n), overallStDevs = rep(1, stop))
      stages <- getStageResults(design, data, normalApproximation = TRUE)
      final <- getFinalConfidenceInterval(design, data, normalApproximation = TRUE, tolerance = 1e-10)
      list(z = z, p_value = getFinalPValue(stages)$pFinal,
           estimates = sqrt(600000) * append(final$finalConfidenceInterval, final$medianUnbiased, 1))
    })
  }
  found
}

cases <- list()
for (i in seq_along(schedules)) {
  t <- schedules[[i]]
  for (name in names(spending)) for (sides in 1:2) cases <- c(cases, list(describe(name, t, sides)))
  for (binding in c(FALSE, TRUE)) {
    bounds <- seq(0, 0.6, length.out = length(t) - 1) * (i > 1)
    for (name in c("obf", "pocock")) cases <- c(cases, list(describe(name, t, 1, bounds, NULL, binding)))
    for (name in names(beta_spending)) cases <- c(cases, list(describe(name, t, 1, NULL, name, binding)))
  }
}
about <- paste0("rpact ", packageVersion("rpact"), ", by tests/oracles/rpact.R. Alpha is 0.025 a side; beta is 0.1.")
lines <- sapply(cases, toJSON, auto_unbox = TRUE, digits = I(12))
cat('{"about": "', about, '", "cases": [\n', paste(lines, collapse = ",\n"), "\n]}\n", sep = "", file = "tests/data/rpact.json")
