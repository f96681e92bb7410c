seed: 1
output: study-format-1
device: auto
load: null
simulate:
  sites: 24
  times: 60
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
  scale: {}
  time_parts: null
  time_format: null
  wide: null
  aggregate: null
  path: null
  format: null
  stations: null
  stations_format: null
  repeated_stations: refuse
model:
  name: st_vine
  neighbours: 3
  lags: 1
  bins: 6
  max_distance: null
  degree: 3
  altitude_scale: null
  covariate_period: null
  families:
  - gaussian
  rotations: true
  criterion: aic
  trees: null
  calibrate: true
  margins:
    family: gev
    covariate_family: null
    pooled: null
    harmonics: null
    at_new_sites: kriging
  quantiles: []
  thresholds: []
sampler:
  method: sequential
  correlogram_pairs: 100000
  selection_pairs: 2000
  neighbourhoods: 10000
validate:
  folds: null
  refit: true
predict:
  path: null
  format: null
  grid: null
  draws: 0
study:
  replicates: 3
  grid:
    simulate.range:
    - 0.2
    - 0.5
  only: null
  metrics: null
  parameters: null
  unconverged: keep
  retry_failed: false
  memory: 2
  batch_size: null
  workers: null
  shard: null
  scheduler: null
