seed: 1
output: pwc-format-1
device: auto
load: null
simulate:
  sites: 30
  nodes: 50
  copula: gaussian
  rotation: 0
  direction:
    intercept: 230.0
    slope: 12.0
    field_sd: 30.0
    nugget_sd: 20.0
    range: 0.35
    log_kappa_slope: 0.3
  value:
    intercept: 1.5
    slope: -0.15
    field_sd: 0.4
    nugget_sd: 0.25
    range: 0.35
    log_kappa_slope: 0.3
  dependence:
    intercept: 0.577
    slope: -0.374
data:
  site: site
  time: null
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
  path: null
  stations: null
model:
  name: pwc
  direction_mean: z_beta
  value_mean: z_beta
  range: z_kappa
  copula: clayton
  rotation: 0
  dependence: z_rho
  residuals: leave_one_out
  windings: null
  mesh:
    nodes: 50
    edge: null
    band: 0.25
  priors:
    direction:
      intercept_mean: null
      intercept_variance: 10.0
      slope_variance:
        shape: 0.001
        scale: 0.001
      nugget_variance:
        shape: 0.001
        scale: 0.001
      log_kappa:
      - 1.0
      - 6.0
      range_effect:
        bound: 3.0
        probability: 0.05
      log_tau:
      - -8.837877066409344
      - 0.0
    value:
      intercept_mean: null
      intercept_variance: 10.0
      slope_variance:
        shape: 0.001
        scale: 0.001
      nugget_variance:
        shape: 0.001
        scale: 0.001
      log_kappa:
      - 1.0
      - 6.0
      range_effect:
        bound: 3.0
        probability: 0.05
      log_tau:
      - -8.238374231043268
      - 0.0
    dependence:
      intercept_mean: 0.0
      intercept_variance: 100.0
      slope_variance:
        shape: 0.001
        scale: 0.001
      slope_limit: 10.0
sampler:
  chains: 2
  warmup: 25
  draws: 12
  min_ess: 400.0
  max_rhat: 1.01
  max_draws: 10000
  method: two_stage
validate:
  folds: 2
  refit: false
predict:
  path: null
  grid: 3
  draws: 2
