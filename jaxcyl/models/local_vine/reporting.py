"""The summary, tables and warnings of a fit."""

import numpy as np
import pandas as pd

from jaxcyl.models.contract import Report
from jaxcyl.models.local_vine.density import MOST_LOG_DF, Data, edge_parameters, tree_of_edges
from jaxcyl.models.local_vine.dependence import Dependence
from jaxcyl.models.local_vine.edges import MIN_EDGE_DAYS, edge_days
from jaxcyl.models.local_vine.estimates import Covariance, margin_estimates, vine_estimates
from jaxcyl.models.local_vine.godambe import NEARLY_GAUSSIAN_DF
from jaxcyl.models.local_vine.margins import SCALE_TERMS
from jaxcyl.models.local_vine.network import Network
from jaxcyl.models.local_vine.screening import listed
from jaxcyl.models.local_vine.stations import Stations

_NEAR_UNIT_ROOT = 7


def make_report(
    network: Network,
    stations: Stations,
    dependence: Dependence,
    gaussian: Dependence | None,
    margin_covariance: Covariance,
    data: Data,
) -> Report:
    parameters = vine_estimates(dependence, data) | margin_estimates(
        network, stations.margins.shared, margin_covariance
    )
    criteria, trees = {}, _tree_table(dependence, data)
    if sandwich := dependence.godambe:
        criteria = {
            "composite_log_likelihood": sandwich.log_likelihood,
            "effective_parameters": sandwich.effective_parameters,
            "clic": sandwich.clic,
        }
    if gaussian and gaussian.godambe:
        criteria["clic_gaussian"] = gaussian.godambe.clic
    warnings = _margin_warnings(network, stations) + _vine_warnings(dependence, trees)
    if sandwich and (lacking := [name for name, line in parameters.items() if np.isnan(line["sd"])]):
        warnings.append(f"The likelihood is flat in {listed(np.array(lacking))}, so these have no standard errors.")
    if gaussian and not gaussian.converged:
        warnings.append("The Gaussian vines did not converge, so the comparison is unfair. Raise sampler.max_steps.")
    diagnostics = {
        "converged": stations.converged and dependence.converged,
        "margins_converged": stations.converged,
        "vines_converged": dependence.converged,
        "values_without_scores": int(np.sum(np.isnan(stations.scores) & ~np.isnan(stations.values))),
        "restart_days": int(stations.restarts.sum()),
    }
    headline = [
        f"Tree {tree.tree}: {tree.family}, mean tau {tree.tau:.3f}" + f", median df {tree.df:.3g}" * (tree.df > 0)
        for tree in trees.itertuples()
    ]
    tables = {"trees": trees, "stations": _station_table(network, stations), "kriging": _kriging_table(stations)}
    details = {"families": dependence.families.names}
    rivals = zip(dependence.families.names, network.settings.candidates, strict=True)
    selected = {f"tree_{tree}": name for tree, (name, candidates) in enumerate(rivals, 1) if len(candidates) > 1}
    return Report(parameters, diagnostics, criteria, warnings, details, None, tables, headline, selected)


def _tree_table(dependence: Dependence, data: Data) -> pd.DataFrame:
    atanh_tau, log_df = edge_parameters(dependence.params, data.predictors)
    informative, names, lines = edge_days(data.scores, data.members).T >= MIN_EDGE_DAYS, data.families.names, []
    for tree, (name, clic) in enumerate(zip(names, dependence.clic_by_tree, strict=True)):
        edges = informative & (tree_of_edges(len(names)) == tree)[:, None]
        taus = np.zeros(1) if name == "independence" else np.tanh(atanh_tau[edges])
        df = 2 + np.exp(min(np.median(log_df[edges]), MOST_LOG_DF)) if name == "student_t" else np.nan
        line = {"tree": tree + 1, "family": name, "edges": edges.sum(), "tau": taus.mean()}
        line |= {"tau_lowest": taus.min(), "tau_highest": taus.max(), "df": df}
        lines.append(line | {f"clic_{candidate}": value for candidate, value in clic.items()})
    return pd.DataFrame(lines)


def _coefficient_names(count: int) -> list[str]:
    return ["mean", *(f"{wave}_{order}" for order in range(1, count // 2) for wave in ("sin", "cos")), "log_scale"]


def _station_table(network: Network, stations: Stations) -> pd.DataFrame:
    own, shared = stations.margins
    log_scale = own[:, -1] + network.season[0, SCALE_TERMS] @ shared.scale_season
    coefficients = np.column_stack([own[:, :-1] @ network.season.T, log_scale])
    return pd.DataFrame(
        {"site": network.names, "days": np.sum(~np.isnan(stations.values), axis=1), "kriged_from": stations.anchors}
        | dict(zip(_coefficient_names(own.shape[1]), coefficients.T, strict=True))
    )


def _kriging_table(stations: Stations) -> pd.DataFrame:
    kriging = stations.kriging
    errors = kriging.values - kriging.leave_one_out().mean
    return pd.DataFrame(
        {"coefficient": _coefficient_names(errors.shape[1]), **kriging.covariance._asdict()}
        | {"leave_one_out_rmse": np.sqrt(np.mean(errors**2, axis=0))}
    )


def _margin_warnings(network: Network, stations: Stations) -> list[str]:
    warnings, fitted = [], ~np.isnan(stations.margins.station[:, 0])
    if not stations.converged:
        warnings.append("The margins did not converge. Raise sampler.max_steps, or look for outliers and ties.")
    if len(thin := network.names[fitted & ~stations.anchors]):
        warnings.append(
            f"The records of {listed(thin)} are too thin to fix their seasons. They serve as neighbours, but their "
            "margins are not kriged to new sites."
        )
    if stations.sparse:
        warnings.append(
            f"On {stations.restarts.sum():,} days most stations lack an earlier day that the autoregression needs, so "
            "the vines are fitted to those days' anomalies. A lower model.margins.autoregression needs fewer."
        )
    covariates = ["altitude", *reversed(network.columns.coordinates)]
    unused = [covariates[index] for index in stations.kriging.unused_covariates if index or network.columns.altitude]
    if unused:
        warnings.append(
            f"The margins are not regressed on {' or '.join(unused)}: constant, collinear, or too much for "
            f"{stations.anchors.sum()} stations."
        )
    if (ratio := stations.margins.shared.anomaly_sd) > _NEAR_UNIT_ROOT:
        warnings.append(
            f"The anomalies vary {ratio:.0f} times as much as their innovations, so the autoregression is close to "
            "a unit root and the seasonal means are poorly determined. Remove any trend from the data."
        )
    return warnings


def _vine_warnings(dependence: Dependence, trees: pd.DataFrame) -> list[str]:
    def numbers(chosen: pd.Series) -> str:
        return ", ".join(map(str, trees.tree[chosen]))

    warnings = [] if dependence.converged else ["The vines did not converge. Raise sampler.max_steps."]
    if empty := numbers(trees.edges == 0):
        warnings.append(
            f"No edge of tree {empty} has {MIN_EDGE_DAYS} days with all its stations observed, so independence is "
            "used there. Lower model.neighbours."
        )
    if light := numbers(trees.df > NEARLY_GAUSSIAN_DF):
        warnings.append(
            f"In tree {light} the Student-t copula has over {NEARLY_GAUSSIAN_DF} degrees of freedom, and is in effect "
            "Gaussian. Add gaussian to model.families."
        )
    return warnings
