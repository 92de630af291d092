# Write tests/data/rpact_effects.json. Run it from the top of the checkout, with rpact and jsonlite.
suppressMessages({library(rpact); library(jsonlite)})

describe <- function(spending, sides, normal, ratio = 1, margin = 0, higher = TRUE, bounds = NULL) {
  options <- list(typeOfDesign = c(obf = "asOF", pocock = "asP")[[spending]], sided = sides,
                  informationRates = c(0.5, 0.75, 1), alpha = 0.025 * sides, tolerance = 1e-10)
  if (!is.null(bounds)) options$futilityBounds <- bounds
  design <- do.call(getDesignGroupSequential, options)
  sign <- if (higher) 1 else -1
  plan <- getPowerMeans(design, alternative = sign * 1.5, stDev = 3, thetaH0 = -sign * margin,
                        normalApproximation = normal, directionUpper = if (sides == 1) higher else NA,
                        maxNumberOfSubjects = 40 * (1 + ratio), allocationRatioPlanned = ratio)
  effects <- if (sides == 1) plan$criticalValuesEffectScale else plan$criticalValuesEffectScaleUpper
  found <- list(spending = spending, sides = sides, normal = normal, ratio = ratio, margin = margin,
                higher = higher, effect_boundary = c(effects), nominal_p = sides * design$stageLevels)
  if (!is.null(bounds)) {
    found <- c(found, list(bounds = bounds, effect_futility = c(plan$futilityBoundsEffectScale),
                           futility_p = c(plan$futilityBoundsPValueScale)))
  }
  found
}

cases <- list()
for (normal in c(TRUE, FALSE)) {
  cases <- c(cases, list(
    describe("obf", 2, normal),
    describe("pocock", 1, normal, ratio = 2, bounds = c(0, 0.5)),
    describe("obf", 1, normal, margin = 0.5, bounds = c(-0.5, 0.8)),
    describe("obf", 1, normal, margin = 0.5, higher = FALSE, bounds = c(0.2, 0.8))
  ))
}
about <- paste0("rpact ", packageVersion("rpact"), ", by tests/oracles/rpact_effects.R. ",
                "The control has 40 subjects, and the standard deviation is 3.")
lines <- sapply(cases, toJSON, auto_unbox = TRUE, digits = I(10))
cat('{"about": "', about, '", "cases": [\n', paste(lines, collapse = ",\n"), "\n]}\n", sep = "",
    file = "tests/data/rpact_effects.json")
