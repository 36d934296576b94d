# Writes the example data in specs/data from R's survival package.
# Run from the project's root: Rscript tools/export_examples.R
library(survival)

export <- function(table, name) {
  write.csv(table, file.path("specs", "data", name), row.names = FALSE, quote = FALSE, na = "")
}

# colon has a row per patient and kind of event; the example has one per patient.
recurrence <- colon[colon$etype == 1, ]
death <- colon[colon$etype == 2, ]
stopifnot(identical(recurrence$id, death$id))
export(data.frame(
  recurrence[c("id", "rx", "sex", "age", "obstruct", "adhere", "extent", "node4")],
  recurrence_days = recurrence$time, recurred = recurrence$status,
  last_seen_days = death$time, died = death$status
), "colon.csv")
