seed: 1
output: extreme_angular-format-1
device: auto
load: null
simulate: null
data:
  site: site
  time: year
  altitude: null
  lon: null
  lat: null
  x: x
  y: y
  value: value
  direction: direction
  covariate: null
  direction_unit: degrees
  direction_convention: from
  missing: []
  path: <DataFrame>
  stations: null
model:
  name: extreme_angular
  location: x
  scale: '1'
  shape: '1'
  scale_link: log
  cos_mean: q(0.9) + shape
  sin_mean: q(0.9) + shape
  covariance:
    location:
      family: exponential
      smoothness: null
      nugget: 0.0
    scale:
      family: exponential
      smoothness: null
      nugget: 0.0
    shape:
      family: exponential
      smoothness: null
      nugget: 0.0
    direction:
      family: exponential
      smoothness: null
      nugget: estimate
  priors:
    location:
      range: null
      smoothness: null
      nugget: null
      intercept: null
      slope_sd: null
      sill: null
    scale:
      range: null
      smoothness: null
      nugget: null
      intercept: null
      slope_sd: null
      sill: null
    shape:
      range: null
      smoothness: null
      nugget: null
      intercept: null
      slope_sd: null
      sill: null
    direction:
      range: null
      smoothness: null
      nugget: null
      intercept_sd: 5.0
      slope_sd: 2.5
      anisotropy_sd: 1.0
  maxima: null
  return_periods:
  - 20.0
  - 100.0
  unconditional: new_year
  grid_year: null
  density_points: 0
sampler:
  chains: 2
  warmup: 100
  draws: 10
  min_ess: 400.0
  max_rhat: 1.01
  max_draws: 10000
  method: blocks
validate:
  folds: null
  refit: true
predict:
  path: <DataFrame>
  grid: null
  draws: 0
