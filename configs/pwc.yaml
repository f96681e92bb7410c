# The partially wrapped copula model on simulated wind directions and speeds.
seed: 1
output: out/pwc

# 300 simulated sites in the unit square. To fit your own table, replace this section with one like:
#   data:
#     path: wind.csv            # relative to this file
#     site: station
#     lon: longitude            # or x and y for planar coordinates
#     lat: latitude
#     direction: wind_from      # compass degrees; see direction_unit and direction_convention
#     value: speed
simulate:
  sites: 300
  copula: gaussian

model:
  name: pwc
  direction_mean: z_beta        # right-hand sides of formulas, such as altitude + s(distance)
  value_mean: z_beta
  range: z_kappa                # covariates that stretch or shrink the fields' range
  copula: gaussian              # independence, gaussian, clayton or gumbel
  dependence: z_rho             # covariates of the copula's parameter; "1" keeps it constant
  mesh: {nodes: 700}
  # choice: {copulas: [gaussian, clayton, gumbel], subsets: [z_rho, z_beta]}   # rank rivals, keep the best

# Sampling goes on until every parameter has this ESS and R-hat. The method may also be joint, or laplace for a first look.
sampler: {method: two_stage, chains: 4, min_ess: 400, max_rhat: 1.01}

predict: {grid: 40}             # or path: new_sites.csv
# validate: {folds: 5}          # or a column's name, or sites
