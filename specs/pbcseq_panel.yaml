# Primary biliary cirrhosis: the grade of bilirubin at each visit, and death. Times are years.
# Normal is up to 1.2 mg/dl, and high is above 3. Follow-up ends at a transplant.
# Data: `pbcseq` in R's survival package (Therneau; LGPL 2 or later), from the Mayo Clinic.
data:
  path: data/pbcseq_panel.csv
  layout: panel
  id: id
  time: years
  state: state
  exact: [dead]
  labels: {alive: [normal, raised, high]}  # the last contact, without a blood test
states: [normal, raised, high, dead]
transitions:
  normal -> raised: {estimator: exponential}
  raised -> normal: {estimator: exponential}
  raised -> high: {estimator: exponential}
  high -> raised: {estimator: exponential}
  normal -> dead: {estimator: exponential}
  raised -> dead: {estimator: exponential}
  high -> dead: {estimator: exponential, formula: age}
