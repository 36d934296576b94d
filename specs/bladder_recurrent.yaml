# Do treatment effects differ between the first and later bladder tumour recurrences? Times are months.
# Data: `bladder1` in R's survival package (Therneau; LGPL 2 or later), from Byar (1980).
data:
  path: data/bladder.csv
  layout: recurrent
  id: id
  start: start
  stop: stop
  event: {column: status, values: [1]}
  terminal: {column: status, values: [2, 3]}
  max_events: 4
transitions:
  recurrences:
    estimator: event_specific_cox
    formula: treatment + size + number
    options: {ties: efron}  # times are whole months
  terminal: {estimator: cox, options: {baseline: shared}}
