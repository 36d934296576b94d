# When does the hazard of a first bladder tumour recurrence change? Times are months.
# The summary gives the maximum-likelihood time, its p-value, and its posterior mean and interval.
# Data: `bladder2` in R's survival package (Therneau; LGPL 2 or later), from Byar (1980).
data: {path: data/bladder_first.csv, layout: survival, id: id, time: stop, event: event}
states: [tumour-free, recurred]
transitions:
  tumour-free -> recurred: aft_changepoint
