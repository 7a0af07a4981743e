# Simulates survey_design.csv, and writes the answers of R's survey package to survey_design.json.
# Run it in this folder with: Rscript survey_design.R
suppressMessages({library(survey); library(jsonlite)})
options(survey.lonely.psu = "adjust")
set.seed(1)
people <- data.frame(id = 1:240, stratum = sample(1:12, 240, TRUE), level = rnorm(240, 0, 0.4))
people$psu <- 1 + people$id %% (2 + people$stratum %% 3)
people$keep <- as.integer(runif(240) < 0.5 & !(people$stratum < 5 & people$psu == 1))
rows <- merge(people, data.frame(year = 2000:2003))
rows$y <- round((rows$level + rnorm(nrow(rows), 0, 0.3)) * (1 + rows$stratum / 8), 4)
rows$w <- round(runif(nrow(rows), 0.5, 2) * (1 + rows$stratum %% 2), 3)
rows <- rows[runif(nrow(rows)) < 0.85, c("id", "year", "stratum", "psu", "keep", "y", "w")]
write.csv(rows, "survey_design.csv", row.names = FALSE, quote = FALSE)

# A variance is the mean of squared deviations from the year's weighted mean, with no n / (n - 1).
answer <- function(rows, units, kept = rep(TRUE, nrow(rows))) {
  means <- sapply(split(rows[kept, ], rows$year[kept]), function(r) weighted.mean(r$y, r$w))
  rows$square <- (rows$y - means[as.character(rows$year)])^2
  design <- svydesign(units, strata = ~stratum, weights = ~w, data = rows, nest = TRUE)[kept, ]
  by_year <- svyby(~square, ~year, design, svymean, covmat = TRUE)
  list(variance = unname(coef(by_year)), covariance = unname(vcov(by_year)))
}
write_json(list(
  origin = sprintf("R %s, survey %s (Thomas Lumley), by survey_design.R on simulated data",
                   getRversion(), packageVersion("survey")),
  answers = list(
    clusters = answer(rows, ~psu),
    people = answer(rows, ~id),
    domain = answer(rows, ~psu, rows$keep == 1),
    lonely = answer(rows[rows$stratum != 1 | rows$psu == 1, ], ~psu)
  )
), "survey_design.json", digits = NA, auto_unbox = TRUE, pretty = TRUE)
