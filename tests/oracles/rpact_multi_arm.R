# Writes tests/data/rpact-multi-arm.json: rpact's closed inverse-normal Dunnett tests of 20 trials,
# and its repeated p-values and conditional power for one contrast.
# Run from the top folder: Rscript tests/oracles/rpact_multi_arm.R
suppressMessages({library(rpact); library(jsonlite)})
set.seed(2008)

analyse <- function(fractions, spending, higher, n, means) {
  # n and means are stages by arms, with the control last and NA for an arm that was dropped.
  design <- getDesignInverseNormal(informationRates = fractions, alpha = 0.025,
                                   typeOfDesign = c(obf = "asOF", pocock = "asP")[[spending]])
  columns <- list()
  for (arm in seq_len(ncol(n))) {
    columns[[paste0("n", arm)]] <- n[, arm]
    columns[[paste0("means", arm)]] <- means[, arm]
    columns[[paste0("stDevs", arm)]] <- ifelse(is.na(n[, arm]), NA, 1)
  }
  stages <- getStageResults(design, do.call(getDataset, columns), intersectionTest = "Dunnett",
                            normalApproximation = TRUE, directionUpper = higher)
  closed <- getClosedCombinationTestResults(stages)
  smallest <- t(sapply(seq_len(ncol(n) - 1), function(arm) {
    apply(closed$overallAdjustedTestStatistics[closed$indices[, arm] == 1, , drop = FALSE], 2, min)
  }))
  list(fractions = fractions, spending = spending, higher = higher, n = n, means = means,
       boundary = design$criticalValues, statistic = smallest, rejected = closed$rejected,
       p_repeated = getRepeatedPValues(stages))
}

trials <- list(analyse(c(0.5, 1), "obf", TRUE, rbind(rep(40, 4), c(NA, 90, 90, 90)),
                       rbind(c(0.05, 0.30, 0.42, 0), c(NA, 0.27, 0.31, 0))))
while (length(trials) < 20) {
  stages <- if (length(trials) %% 4 == 0) 3 else 2
  fractions <- c(sort(sample(seq(0.25, 0.75, 0.05), stages - 1)), 1)
  arms <- sample(3:5, 1)
  higher <- runif(1) < 0.7
  n <- matrix(sample(25:110, stages * arms, TRUE), stages)
  truth <- c(runif(arms - 1, 0, 0.4), 0) * (if (higher) 1 else -1) + 1
  means <- round(matrix(rnorm(length(n), rep(truth, each = stages), 1 / sqrt(n)), stages), 3)
  for (arm in seq_len(arms - 2)) if (runif(1) < 0.5) n[(1 + sample(stages - 1, 1)):stages, arm] <- NA
  means[is.na(n)] <- NA
  found <- analyse(fractions, sample(c("obf", "pocock"), 1), higher, n, means)
  # rpact goes on with a rejected arm, which a trial here closes.
  if (!any(found$rejected[, -stages])) trials[[length(trials) + 1]] <- found
}

design <- getDesignGroupSequential(kMax = 3, alpha = 0.025, typeOfDesign = "asOF")
first <- getStageResults(design, getDataset(n1 = 50, n2 = 50, means1 = 0.3, means2 = 0,
                                            stDevs1 = 1, stDevs2 = 1), normalApproximation = TRUE)
power <- getConditionalPower(first, nPlanned = c(100, 100), thetaH1 = 0.25, assumedStDev = 1)
write_json(list(source = paste("rpact", packageVersion("rpact")), trials = trials,
                conditional_power = power$conditionalPower[3]),
           "tests/data/rpact-multi-arm.json", digits = 9, auto_unbox = TRUE, na = "null")
