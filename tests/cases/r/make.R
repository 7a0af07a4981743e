# Writes the simulated files of this folder. Run `Rscript make.R` here, in a UTF-8 locale.
# It needs the packages bit64, data.table, haven, plm, tibble and zoo.
set.seed(1)
people <- 12
panel <- expand.grid(year = 1998:2001, id = c(99999, 1e5, 1.2e7, seq_len(people - 3)))[2:1]
person <- rep(seq_len(people), each = 4)
panel$age <- panel$year - sample(1950:1970, people)[person]
panel$educ <- sample(8:18, people, replace = TRUE)[person]
panel$earn <- round(exp(9 + 0.1 * panel$educ + rnorm(nrow(panel), sd = 0.4)), 2)
panel$earn[c(3, 10)] <- c(NA, NaN)
write.csv(format(panel, scientific = FALSE, trim = TRUE), "panel.csv", row.names = FALSE, quote = FALSE)

# One panel, saved in many ways.
saveRDS(panel, "gzip.rds")
saveRDS(panel, "bzip2_version2.rds", compress = "bzip2", version = 2)
saveRDS(panel, "uncompressed.rds", compress = FALSE)
saveRDS(panel, "ascii.rds", ascii = TRUE)
saveRDS(tibble::as_tibble(panel), "tibble.rds", compress = "xz")
saveRDS(data.table::data.table(panel, key = c("id", "year")), "data_table.rds")
saveRDS(plm::pdata.frame(panel, c("id", "year")), "pdata_frame.rds")
saveRDS(plm::pdata.frame(panel, c("id", "year"), drop.index = TRUE), "pdata_frame_index.rds")
saveRDS(transform(panel, id = factor(id), year = factor(year, 2001:1998), age = factor(age)), "factors.rds")
saveRDS(transform(panel, id = as.character(id), year = as.Date(paste0(year, "-12-31"))), "dates.rds")
waves <- c("Wave of 1998" = 1, "Wave of 1999" = 2, "Wave of 2000" = 3, "Wave of 2001" = 4)
saveRDS(transform(panel, year = haven::labelled(year - 1997, waves)), "labelled.rds")
Sys.setenv(TZ = "Europe/Berlin")
saveRDS(transform(panel, year = as.POSIXct(paste0(year, "-01-01"))), "no_zone.rds")
model <- lm(earn ~ educ, panel)
double <- compiler::cmpfun(function(x) 2 * x)
save(model, panel, double, people, file = "workspace.RData")
save(panel, file = "version2.rda", version = 2, compress = "xz")

# Files that hold several tables, or none.
few <- panel[1:8, ]
save(few, panel, people, file = "several.RData")
saveRDS(list(few = few, panel = panel), "list.rds")
saveRDS(as.matrix(panel), "matrix.rds")
save(double, people, file = "no_table.RData")
bytes <- as.raw(1:3)
save(panel, bytes, file = "raw.RData")

# A column of every kind.
towns <- c("Zürich", "Köln", NA, "NA")
kinds <- tibble::tibble(
  rising = 1:4,
  falling = 4:1,
  sorted = sort(c(2.5, 1, 4, 3)),
  integer = c(1L, NA, -3L, 2147483647L),
  double = c(1.5, NA, NaN, Inf),
  logical = c(TRUE, FALSE, NA, TRUE),
  long = bit64::as.integer64(c("9007199254740993", NA, "-1", "0")),
  utf8 = towns,
  latin1 = iconv(towns, "UTF-8", "latin1"),
  unmarked = `Encoding<-`(towns, "unknown"),
  from_integers = as.character(c(7L, NA, 100000L, -2L)),
  from_doubles = as.character(c(0.1 + 0.2, NA, 1.2e7, 123456789012)),
  factor = addNA(factor(c("b", NA, "a", "b"))),
  ordered = factor(c("low", "high", NA, "low"), c("low", "high"), ordered = TRUE),
  labelled = haven::labelled(c(1, 2, -9, haven::tagged_na("a")),
                             c(man = 1, refused = -9, skipped = haven::tagged_na("a"))),
  spss = haven::labelled_spss(c(1, 8, 98, 99), c(yes = 1), na_values = 8, na_range = c(90, Inf)),
  date = as.Date(c("1969-12-31", "2000-01-01", NA, "9999-12-31")),
  whole_date = data.table::as.IDate(c("1969-12-31", "2000-01-01", NA, "2001-06-30")),
  time = as.POSIXct(c("2000-01-01 00:30", "2000-12-31 23:30", NA, "1960-06-01 12:00"), tz = "Asia/Tokyo"),
  month = zoo::as.yearmon(c("2000-01", "2000-12", NA, "2001-02")),
  scaled = scale(c(1, 1, 3, 3), scale = FALSE),
  list = list(1, "a", NULL, 1:3),
  matrix = matrix(1:8, 4),
  table = data.frame(a = 1:4, b = 1:4, c = 1:4, d = 1:4),
  "région" = 1
)
saveRDS(kinds, "kinds.rds")
