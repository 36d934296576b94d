# Plans the next trial after the colon example: its best arm is the new control.
time_unit: days
arms:
  standard: {model: colon.yaml, group: Lev+5FU}
  new:
    like: standard
    hazard_ratio: {disease-free -> recurred: 0.65}
    lag: 60
patients: 1600
accrual: {rates: [0.6, 1.8], change_points: [180]}
dropout: {probability: 0.02, by: 365}
analyses:
  PFS: {events: [280, 420], futility: {hazard_ratio: [1.0]}}
  OS: {events: [350, 500]}
multiplicity: hierarchy
