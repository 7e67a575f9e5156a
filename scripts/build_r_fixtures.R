# Write the made-up R files that the tests read: Rscript scripts/build_r_fixtures.R
people <- data.frame(
  id = c("007", "é", "c"),
  age = c(31L, NA, 58L),
  dose = factor(c("high", "low", NA), levels = c("low", "high")),
  smoker = c(TRUE, NA, FALSE),
  town = c("Bern", NA, "Zürich"),
  seen = as.Date(c("2031-05-01", NA, "2031-05-03"))
)
# As the haven package imports a column from SPSS.
people$sex <- structure(
  c(2, 1, 9),
  labels = c(male = 1, female = 2, refused = 9),
  na_values = 9,
  class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
)
class(people) <- c("tbl_df", "tbl", "data.frame")
saveRDS(people, "tests/fixtures/people.rds")

readings <- data.frame(id = factor(c(7, 7, 9, 9)), gl = c(1.5, 2, 3, 4))
wide <- data.frame(t1 = c(1, 3), t2 = c(2, 4), row.names = c("a", "b"))
greet <- function() file.create("ran")
environment(greet) <- globalenv()
model <- lm(gl ~ id, readings)
save(people, readings, wide, greet, model, file = "tests/fixtures/study.RData", compress = "xz")

# Columns that are ordinary in R, each with a trap for a reader.
odd <- data.frame(id = 1:4)
odd$scaled <- scale(c(1, 2, 3, 6))
odd$until <- as.Date(c("2020-01-01", "9999-12-31", NA, "2020-01-04"))
odd$with_na <- addNA(factor(c("a", NA, "b", "a")))
odd$parts <- as.POSIXlt(c("2020-01-01 08:30:00", "2020-03-02 00:00:00", NA, "1960-12-31 00:00:00"), tz = "UTC")
odd$smoker <- structure(
  c(0, 1, NA, 1),
  labels = c(no = 0, yes = 1, refused = NA),
  class = c("haven_labelled", "vctrs_vctr", "double")
)
odd <- structure(
  c(odd, list(named = factor(c(p = "u", q = "v", r = NA, s = "u")))),
  row.names = 1:4,
  class = c("tbl_df", "tbl", "data.frame")
)
twice <- cbind(data.frame(id = c(1, 1, 2, 2), gl = c(5, 6, 7, 8)), data.frame(gl = c(90, 108, 126, 144)))
no_id <- data.frame(id = as.character(c(1L, 1L, 2L, 2L, NA, NA)), v = 1:6)
clock <- data.frame(
  hour = as.POSIXct("2020-11-01 05:00", tz = "UTC") + c(0, 0, 3600, 3600),
  v = c(1, 2, 30, 40)
)
attr(clock$hour, "tzone") <- "America/New_York"
study <- list(counts = data.frame(id = c(1, 1, 2, 2), steps = c(10, 12, 16, 18)), note = "made up")
save(odd, twice, no_id, clock, study, file = "tests/fixtures/oddities.RData", compress = "xz")
