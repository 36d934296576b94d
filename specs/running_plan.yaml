# The design of the simulated trial in running.yaml: PFS at the interim, and OS at both cuts.
time_unit: months
arms:
  control: {medians: {pfs: 5.5, os: 14, progression_share: 0.9}}
  treated: {like: control, hazard_ratio: {stable -> progressed: 0.7}}
patients: 500
accrual: {duration: 20}
dropout: {probability: 0.05, by: 12}
scans: {every: 2.07}
cuts:
  interim: {events: {PFS: 380}}
  final: {events: {OS: 330}, after: {interim: 6}}
analyses:
  PFS: {cuts: [interim], alpha: 0.01}
  OS: {cuts: [interim, final], alpha: 0.015}
