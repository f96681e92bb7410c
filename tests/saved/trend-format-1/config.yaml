seed: 1
output: trend-format-1
device: auto
load: null
simulate:
  surface: r2
  sites: 225
  design: random
  errors: wrapped
  range: 0.08
  sd: 0.4
  correlation: 0.9
data:
  site: null
  time: null
  altitude: null
  lon: null
  lat: null
  x: x
  y: y
  value: null
  direction: direction
  covariate: null
  direction_unit: degrees
  direction_convention: from
  missing: []
  path: null
  stations: null
model:
  name: trend
  covariates: null
  degree: 1
  kernel: triweight
  bandwidth:
    matrix: null
    criterion: mcv
    shape: full
    radius: auto
    radius_step: null
    holdout_share: null
    smallest: null
    largest: null
  outliers: refit
  mask:
    distance: null
    noise_gain: 4.0
    blank: true
  truth: trend
sampler:
  method: lbfgs
  starts: 6
  max_steps: 100
validate:
  folds: 2
  refit: true
predict:
  path: null
  grid: 4
  draws: 0
