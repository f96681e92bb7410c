# A circular trend surface through simulated directions with spatially correlated errors.
seed: 1
output: out/trend

# 900 simulated sites on the unit square. To fit your own table, replace this section with one like:
#   data:
#     path: waves.csv           # relative to this file
#     lon: longitude            # distances are then in km; or x and y for planar coordinates
#     lat: latitude
#     direction: wave_from      # compass degrees; see direction_unit and direction_convention
simulate: {surface: r2, sites: 900, errors: wrapped, range: 0.03, sd: 0.4}

model:
  name: trend
  degree: 1                     # 1 is local linear, 0 is Nadaraya-Watson
  kernel: triweight             # or spherical_triweight, epanechnikov, gaussian
  # covariates: x + y + depth   # the coordinates by default
  bandwidth:                    # or your own, such as {matrix: [[0.3, 0], [0, 0.2]]}
    criterion: mcv              # cv assumes independent errors
    radius: auto                # a distance, auto (from the residuals' correlogram) or holdout
    shape: full                 # scalar, diagonal or full
  outliers: flag                # refit leaves out those of the circular boxplot
  truth: trend                  # the simulated column of true directions, for the CASE. Remove it for real data

predict: {grid: 100}            # or path: new_sites.csv
# validate: {folds: 5}          # or a column's name, or sites
