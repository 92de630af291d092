# nlme's REML fits of the cuts in a folder, as JSON. Run by nlme.py.
suppressMessages(library(nlme))
folder <- commandArgs(TRUE)[1]

fit_one <- function(case) {
  d <- read.csv(file.path(folder, paste0(case$number, ".csv")))
  d$visit <- as.integer(factor(d$week))
  d$cell <- relevel(factor(d$week), as.character(case$compare_at))
  formula <- as.formula(gsub("C(week)", "cell", case$formula, fixed = TRUE))
  correlation <- switch(sub("heterogeneous-", "", case$covariance),
    "unstructured" = corSymm(form = ~ visit | id),
    "toeplitz" = corARMA(form = ~ visit | id, p = max(d$visit) - 1),
    "ar1" = corAR1(0.3, form = ~ visit | id),
    "compound-symmetry" = corCompSymm(form = ~ 1 | id),
    "exponential" = corExp(form = ~ week | id)
  )
  weights <- if (grepl("heterogeneous|unstructured", case$covariance)) varIdent(form = ~ 1 | cell)
  fit <- if (is.null(case$random)) {
    gls(formula, d, correlation, weights,
        control = glsControl(msMaxIter = 200, apVar = FALSE))
  } else {
    lme(formula, d, as.formula(paste(case$random, "| id")), correlation,
        control = lmeControl(msMaxIter = 200, apVar = FALSE, returnObject = TRUE))
  }
  row <- summary(fit)$tTable["armb", ]
  list(llf = as.numeric(logLik(fit)), estimate = row[[1]], se_gls = row[[2]])
}

answers <- lapply(jsonlite::read_json(file.path(folder, "cases.json")), function(case) {
  found <- tryCatch(suppressWarnings(fit_one(case)), error = function(e) list(error = TRUE))
  c(list(number = case$number), found)
})
cat(jsonlite::toJSON(answers, auto_unbox = TRUE, digits = 10))
