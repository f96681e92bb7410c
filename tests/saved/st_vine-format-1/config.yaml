seed: 1
output: st_vine-format-1
device: auto
load: null
simulate:
  sites: 16
  times: 60
  range: 0.5
  nugget: 0.1
  persistence: 0.6
  covariate_tau: 0.3
  shape: 0.1
data:
  site: site
  time: time
  altitude: altitude
  lon: null
  lat: null
  x: x
  y: y
  value: value
  direction: null
  covariate: covariate
  direction_unit: degrees
  direction_convention: from
  missing: []
  path: null
  stations: null
model:
  name: st_vine
  neighbours: 3
  lags: 1
  bins: 6
  max_distance: null
  degree: 3
  altitude_scale: null
  covariate_period: 20
  families:
  - gaussian
  - gumbel
  rotations: true
  criterion: aic
  trees: null
  calibrate: true
  margins:
    family: gev
    covariate_family: null
    pooled: null
    harmonics: 1
    at_new_sites: kriging
  quantiles:
  - 0.9
  thresholds:
  - 30.0
sampler:
  method: sequential
  correlogram_pairs: 100000
  selection_pairs: 2000
  neighbourhoods: 400
validate:
  folds: null
  refit: true
predict:
  path: null
  grid: 4
  draws: 0
