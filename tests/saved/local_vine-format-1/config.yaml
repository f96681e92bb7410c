seed: 1
output: tests/saved/local_vine-format-1
device: auto
load: null
simulate:
  stations: 7
  days: 60
  copula: student_t
  df: 6.0
  range: 400.0
  nugget: 0.05
  ar:
  - 0.7
  - -0.1
  - 0.05
  error_skew: 0.9
  error_df: 8.0
  missing: 0.01
data:
  site: site
  time: date
  altitude: altitude
  lon: null
  lat: null
  x: x
  y: y
  value: value
  direction: null
  covariate: null
  direction_unit: degrees
  direction_convention: from
  missing: []
  path: null
  stations: null
model:
  name: local_vine
  neighbours: 3
  families:
  - student_t
  tree_families: {}
  weights: overlap
  margins:
    harmonics: 1
    period: 30.0
    autoregression: 3
  compare_gaussian: true
  error_memory: true
  paths: 1000
  quantiles: []
sampler:
  method: lbfgs
  max_steps: 300
  tolerance: 0.01
validate:
  folds: null
  refit: true
predict:
  path: null
  grid: 2
  draws: 0
