# Tables 1 to 4 of Meilán-Vila, Crujeiras and Francisco-Fernández (2021), on simulated data: the circular average
# squared error (CASE) of five bandwidth selectors. docs/replications.md sets the results beside the published ones.
seed: 1
output: out/studies/trend

simulate: {design: grid, sd: 1}

model:
  name: trend
  kernel: triweight
  bandwidth: {shape: diagonal}
  truth: trend

# A grid of bandwidths lets replicates share their kernel weights. With lbfgs they are fitted one by one.
sampler: {method: grid}

study:
  replicates: 500
  metrics: [case]
  grid:
    simulate.errors: [wrapped, projected]
    simulate.surface: [r1, r2]
    simulate.range: [0.1, 0.3, 0.6]
    n: {simulate.sites: [100, 225, 400]}
    model.degree: [0, 1]        # Nadaraya-Watson, local linear
    selector:                   # MCV leaves out the sites within b · √2 / 10, for b = 1, 2, 3
      cv: {model.bandwidth.criterion: cv}
      mcv1: {model.bandwidth.criterion: mcv, model.bandwidth.radius: 0.1414213562}
      mcv2: {model.bandwidth.criterion: mcv, model.bandwidth.radius: 0.2828427125}
      mcv3: {model.bandwidth.criterion: mcv, model.bandwidth.radius: 0.4242640687}
      oracle: {model.bandwidth.criterion: oracle}
