# When do two chemotherapies for lung cancer begin to differ, after prior therapy? Times are days.
# Data: `veteran` in R's survival package (Therneau; LGPL 2 or later), from Kalbfleisch and Prentice.
data:
  path: data/veteran.csv
  layout: survival
  time: time
  event: status
  where: {prior: yes}
states: [alive, dead]
transitions:
  alive -> dead: {estimator: time_lag, options: {group: trt}}
times: [100, 200, 300, 400]
