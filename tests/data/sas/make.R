# No Python library writes sas7bdat. These files come from haven 2.5.1, not from SAS itself.
# From the top of the repository: Rscript tests/data/sas/make.R
library(haven)
write_sas(read.csv("datasets/chicks.csv"), "tests/data/sas/chicks.sas7bdat")

visits <- data.frame(
  id = c("007", "Zoë"),
  change = c(0, tagged_na("A")),
  seen = as.Date(c("2024-01-02", NA)),
  at = as.POSIXct(c("2024-01-02 10:30:00", NA), tz = "UTC")
)
write_sas(visits, "tests/data/sas/visits.sas7bdat")
