"""The fitted vines beside the exact ones of the simulated field, for a study."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxcyl.models.batch import Outcome
from jaxcyl.models.local_vine.density import MOST_LOG_DF, Data, Params, edge_parameters, tree_of_edges
from jaxcyl.models.local_vine.network import Network
from jaxcyl.models.local_vine.simulation import Simulation, field_correlation


def true_taus(correlation: Float[np.ndarray, "vines size size"]) -> Float[np.ndarray, "edges vines"]:
    """An elliptical C-vine has τ = 2/π asin(ρ), with ρ the partial correlation given the earlier roots."""
    partial = []
    while correlation.shape[1] > 1:
        with_root = correlation[:, 0, 1:]
        partial.append(with_root)
        sd = np.sqrt(1 - with_root**2)
        correlation = (correlation[:, 1:, 1:] - with_root[:, None] * with_root[..., None]) / (
            sd[:, None] * sd[..., None]
        )
    return 2 / np.pi * np.arcsin(np.hstack(partial).T)


def with_vines(outcome: Outcome, network: Network, params: Params, data: Data, simulation: Simulation) -> Outcome:
    """Adds each tree's mean τ and median degrees of freedom, and the root mean squared error of the edges' τ."""
    members, names = data.members[(data.members >= 0).all(axis=1)], data.families.names
    if not len(members):
        return outcome
    atanh_tau, log_df = edge_parameters(params, data.predictors[(data.members >= 0).all(axis=1)])
    correlation = field_correlation(np.column_stack([network.coordinates, network.altitude]), simulation)
    true, tree = true_taus(correlation[members[..., None], members[:, None]]), tree_of_edges(len(names))
    fitted = np.where((np.array(names) == "independence")[tree, None], 0, np.tanh(atanh_tau))
    pairs = {}
    for number, name in enumerate(names):
        pairs[f"mean_tau[{number + 1}]"] = fitted[tree == number].mean(), true[tree == number].mean()
        if name == simulation.copula == "student_t":
            df = 2 + np.exp(min(np.median(log_df[tree == number]), MOST_LOG_DF))
            pairs[f"median_df[{number + 1}]"] = df, simulation.df + number
    return replace(
        outcome,
        metrics={"edge_tau_error": float(np.sqrt(np.mean((fitted - true) ** 2)))},
        parameters={name: {"estimate": estimate} for name, (estimate, _) in pairs.items()} | outcome.parameters,
        truth={name: truth for name, (_, truth) in pairs.items()} | dict(outcome.truth),
    )
