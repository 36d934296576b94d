# A trial with PFS and OS as primary endpoints, from typed hazards.
time_unit: years
states: [stable, progressed, dead]
endpoints: {PFS: [progressed, dead], OS: [dead]}
arms:
  control:
    size: 800
    hazards: {stable -> progressed: 0.5, stable -> dead: 0.3, progressed -> dead: 0.6}
  treated:
    size: 800
    hazards: {stable -> progressed: 0.3, stable -> dead: 0.28, progressed -> dead: 0.5}
accrual: {duration: 8}
dropout: {probability: 0.05, by: 12}
analyses:
  PFS: {events: [433], alpha: 0.005}
  OS: {events: [770], alpha: 0.02}
replicates: 10000
seed: 1
