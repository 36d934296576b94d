# Simulated data: a trial whose progressions are seen at scans, every 2 months. Times are months.
# The truth: progression at a rate of 0.25 until month 4 and then 0.08, times 0.65 if treated;
# death at 0.02 before progression and 0.1 after. Scans are up to a week off, and 5% are missed.
data:
  path: data/scans.csv
  layout: endpoints
  id: id
  pfs: {time: pfs, event: pfs_event, after: last_clear}
  os: {time: os, event: died}
states: [stable, progressed, dead]
by: arm
transitions:
  stable -> progressed: {estimator: fused_lasso}
  stable -> dead: {estimator: exponential}
  progressed -> dead: {estimator: exponential}
