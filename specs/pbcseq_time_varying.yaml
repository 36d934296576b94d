# Primary biliary cirrhosis with laboratory values updated at each visit. Times are years.
# Data: `pbcseq` in R's survival package (Therneau; LGPL 2 or later), from the Mayo Clinic.
data:
  path: data/pbcseq.csv
  layout: intervals
  id: id
  start: start
  stop: stop
  from: from
  to: to
states: [alive, dead]
transitions:
  alive -> dead:
    estimator: tv_cox
    formula: age + edema + log(bili) + log(albumin) + log(protime)
