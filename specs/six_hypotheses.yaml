# OS, PFS and response, in a biomarker subgroup and in everyone, with alpha passed along a graph.
# The design is that of the article on graphical multiplicity in Merck's R package gMCPLite.
time_unit: months
patients: 756
strata: {positive: 0.5, negative: 0.5}
accrual: {duration: 18, rates: [2.5, 5, 7.5, 10], change_points: [2, 4, 6]}
dropout: {rate: 0.001}
endpoint_dropout: {PFS: {rate: 0.019}}
arms:
  control:
    curves: {pfs: 5, os: 12}
    response: {probability: 0.15, by: 3}
  treated:
    like: control
    endpoint_hazard_ratio: {PFS: 0.65, OS: 0.65}
    response: 0.35
    strata:
      # These give everyone the stated ratios of 0.74 and 0.75, and a response rate of 30%.
      negative: {endpoint_hazard_ratio: {PFS: 0.84, OS: 0.86}, response: 0.25}
cuts:
  first: {events: {OS positive: 173}}
  second: {events: {OS positive: 233}}
  final: {events: {OS positive: 284}}
analyses:
  OS positive:
    endpoint: OS
    strata: [positive]
    cuts: [first, second, final]
    alpha: 0.01
    passes_to: {OS: 1}
  OS:
    cuts: [first, second, final]
    alpha: 0.01
    information: [0.6197, 0.8302, 1]  # 365, 489 and 589 events
    futility: {beta: 0.14, spending: {function: hwang_shih_decani, gamma: -3.25}}
    passes_to: {PFS positive: 0.5, PFS: 0.5}
  PFS positive:
    endpoint: PFS
    strata: [positive]
    cuts: [first, second]
    information: [0.8716, 1]  # 258 and 296
    alpha: 0.004
    passes_to: {PFS: 1}
  PFS:
    cuts: [first, second]
    information: [0.8614, 1]  # 522 and 606
    alpha: 0
    passes_to: {ORR positive: 0.5, ORR: 0.5}
  ORR positive:
    endpoint: ORR
    strata: [positive]
    cuts: [first]
    test: proportion
    alpha: 0.0005
    passes_to: {ORR: 1}
  ORR:
    cuts: [first]
    test: proportion
    alpha: 0.0005
    passes_to: {OS positive: 0.5, OS: 0.5}
multiplicity: graph
replicates: 10000
