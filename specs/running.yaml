# Simulated data: a trial with dates, cut back to while it was still enrolling. Times are months.
# The truth: 500 patients over 20 months; Weibull progression (shape 1.2, scale 8; hazard ratio 0.7);
# death at 0.012 before it and 0.08 after; dropout at 0.004; scans every 9 weeks, up to a week off.
data:
  path: data/running.csv
  layout: endpoints
  id: id
  origin: randomised
  unit: months
  cutoff: "2022-08-31"
  pfs: {time: pfs_date, event: pfs_event, after: last_clear}
  os: {time: os_date, event: died}
states: [stable, progressed, dead]
transitions:
  stable -> progressed: weibull
  stable -> dead: exponential
  progressed -> dead: exponential
