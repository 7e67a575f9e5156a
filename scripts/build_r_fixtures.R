# Write the made-up R files that tests/test_formats.py reads: Rscript scripts/build_r_fixtures.R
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
