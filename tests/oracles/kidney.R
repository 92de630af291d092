# Writes tests/data/kidney.csv, a synthetic three-arm trial with an acute drop and irregular visit
# times, and lmer's chronic and total slopes for it. Run from the top of the checkout.
suppressMessages({library(lme4); library(pbkrtest); library(jsonlite)})
set.seed(2026)
arms <- c("placebo", "low", "high"); planned <- c(0, 0.25, 0.5, 1, 1.5, 2, 3)
d <- do.call(rbind, lapply(1:90, function(id) {
  k <- id %% 3 + 1; entry <- 1.5 * id / 90
  year <- round(planned + (planned > 0) * runif(7, -0.06, 0.06), 3)
  egfr <- 55 + rnorm(1, 0, 10) + (c(-4, -3.2, -2)[k] + rnorm(1, 0, 2.5)) * year +
    c(0, -8, -16)[k] * pmin(year, 0.25) + rnorm(7, 0, 3.5)
  rows <- data.frame(id, arm = arms[k], year, egfr = round(egfr, 1), date = round(entry + year, 3))
  rows[seq_len(sample(c(7, 3:6), 1, prob = c(16, 1, 1, 1, 1))), ]
}))
write.csv(d, "tests/data/kidney.csv", row.names = FALSE, quote = FALSE)

d$arm <- factor(d$arm, arms); d$later <- pmax(d$year - 0.25, 0)
fit <- lmer(egfr ~ arm * (year + later) + (year | id), d,
            control = lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10)))
adjusted <- vcovAdj(fit)
slopes <- function(share) sapply(c("low", "high"), simplify = FALSE, function(arm) {
  terms <- names(fixef(fit))
  w <- (terms == paste0("arm", arm, ":year")) + share * (terms == paste0("arm", arm, ":later"))
  list(estimate = sum(w * fixef(fit)), se = sqrt(c(w %*% as.matrix(adjusted) %*% w)),
       df = Lb_ddf(t(w), vcov(fit), adjusted))
})
write_json(list(about = "lme4 and pbkrtest, by tests/oracles/kidney.R", chronic = slopes(1),
                total = slopes(2.75 / 3)), "tests/data/kidney.json", auto_unbox = TRUE, digits = 10, pretty = TRUE)
