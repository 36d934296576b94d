# Which risk factors for death in primary biliary cirrhosis wear off? Times are years.
# Data: `pbc` in R's survival package (Therneau; LGPL 2 or later), from the Mayo Clinic.
data:
  path: data/pbc.csv
  layout: survival
  id: id
  time: years
  event: died
  missing: drop  # two patients have no prothrombin time
states: [alive, dead]
transitions:
  alive -> dead:
    estimator: tv_cox
    formula: age + edema + log(bili) + log(albumin) + log(protime)
