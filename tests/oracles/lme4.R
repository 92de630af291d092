# For each data set in a folder: lme4's best REML fit of three optimisers, and pbkrtest's
# Kenward-Roger results for the arms' slopes. Called by lme4.py.
suppressMessages({library(lme4); library(pbkrtest); library(jsonlite)})
folder <- commandArgs(TRUE)[1]
cases <- fromJSON(file.path(folder, "cases.json"))
answers <- lapply(seq_len(nrow(cases)), function(i) {
  data <- read.csv(file.path(folder, paste0(cases$number[i], ".csv")))
  fits <- lapply(c("bobyqa", "Nelder_Mead", "nloptwrap"), function(optimizer)
    suppressMessages(suppressWarnings(lmer(as.formula(cases$formula[i]), data,
      control = lmerControl(optimizer = optimizer, check.nobs.vs.nRE = "ignore")))))
  fit <- fits[[which.max(sapply(fits, logLik))]]
  adjusted <- vcovAdj(fit)
  rows <- diag(length(fixef(fit)))[grep("arm.*:t|t:arm", names(fixef(fit))), , drop = FALSE]
  joint <- pbkrtest:::.KR_adjust(adjusted, vcov(fit), rows, fixef(fit), 0)
  list(number = cases$number[i], llf = as.numeric(logLik(fit)),
       estimate = I(drop(rows %*% fixef(fit))),
       se = I(sqrt(diag(rows %*% as.matrix(adjusted) %*% t(rows)))),
       df = I(apply(rows, 1, function(row) Lb_ddf(row, vcov(fit), adjusted))),
       f = joint$Fstat, f_df = joint$ddf)
})
cat(toJSON(answers, auto_unbox = TRUE, digits = I(9)))
