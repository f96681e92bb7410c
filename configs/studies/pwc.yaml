# Section 4 of Labanca, Gottard and Klein, on simulated data: how often DIC and WAIC pick the true copula.
# The paper does not give the margins' true values. These are the defaults of `simulate`.
seed: 1
output: out/study-pwc

simulate: {nodes: 700}

model:
  name: pwc
  direction_mean: z_beta
  value_mean: z_beta
  range: z_kappa
  mesh: {nodes: 700}
  choice: {copulas: [gaussian, clayton, gumbel]}   # the margins are fitted once for all three

# The copulas see the margins only through one set of residuals, so their mode serves. two_stage runs the chains.
sampler: {method: laplace, chains: 1, draws: 500}

study:
  replicates: 20                                   # the paper has 100
  grid:
    dependence:
      constant: {simulate.dependence.slope: 0, model.dependence: "1"}
      varying: {simulate.dependence.slope: -0.374, model.dependence: z_rho}
    simulate.copula: [clayton, gumbel, gaussian]
    n: {simulate.sites: [250, 500, 750]}
  metrics: [selection, bias, coverage]
  parameters: [kendall_tau]
