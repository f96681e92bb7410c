"""The parameters in the units of the model's formulas, with Wald intervals."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxcyl.inference.estimates import Estimates
from jaxcyl.models.local_vine.density import Data, Params, free_parameters
from jaxcyl.models.local_vine.dependence import Dependence
from jaxcyl.models.local_vine.margins import SCALE_TERMS, Shared
from jaxcyl.models.local_vine.network import Network
from jaxcyl.models.local_vine.objective import STEP

Covariance = Float[np.ndarray, "n n"] | None

_TAU_NAMES = ("tau_intercept", "tau_log_distance", "tau_altitude", "tau_conditioning")
_NORMAL_975 = 1.959963984540054


def vine_estimates(dependence: Dependence, data: Data) -> Estimates:
    """The coefficients of the unstandardised predictors, tree by tree."""
    _, mean, inverse_sd = dependence.scaling
    trees = len(mean)

    def natural(vector: np.ndarray) -> np.ndarray:
        tau, df, df_slope = Params.of(vector)
        slopes = tau[:, 1:] * inverse_sd
        tau = np.column_stack([tau[:, 0] - np.sum(slopes * mean, axis=1), slopes])
        return Params(tau, df - df_slope * mean[:, 0], df_slope).vector()

    names = [f"{name}[{tree + 1}]" for tree in range(trees) for name in _TAU_NAMES]
    names += [*(f"df_intercept[{tree + 1}]" for tree in range(trees)), "df_log_distance"]
    covariance = dependence.godambe.covariance if dependence.godambe else None
    lines = _wald(natural, dependence.params.vector(), covariance)
    return {name: line for name, line, free in zip(names, lines, free_parameters(data).vector(), strict=True) if free}


def margin_estimates(network: Network, shared: Shared, covariance: Covariance) -> Estimates:
    order = len(shared.atanh_partial)

    def natural(vector: np.ndarray) -> np.ndarray:
        moved = Shared.of(vector, order)
        return np.r_[moved.autoregression, network.season[SCALE_TERMS, SCALE_TERMS] @ moved.scale_season, vector[-2:]]

    names = [*(f"ar[{lag + 1}]" for lag in range(order)), *("scale_sin", "scale_cos")[: len(shared.scale_season)]]
    *lines, skew, df = _wald(natural, shared.vector(), covariance)
    return dict(zip(names, lines, strict=True)) | {"error_skew": _exponential(skew, 0), "error_df": _exponential(df, 2)}


def _wald(
    natural: Callable[[np.ndarray], np.ndarray], at: np.ndarray, covariance: Covariance
) -> list[dict[str, float]]:
    """The delta method. Whatever depends on a parameter without a variance has none."""
    estimate = natural(at)
    jacobian = np.column_stack([natural(at + STEP * axis) - estimate for axis in np.eye(len(at))]) / STEP
    covariance = np.full((len(at),) * 2, np.nan) if covariance is None else covariance
    variance = np.sum(jacobian @ np.nan_to_num(covariance) * jacobian, axis=1)
    sd = np.where(jacobian[:, np.isnan(np.diag(covariance))].any(axis=1), np.nan, np.sqrt(abs(variance)))
    return [
        {"estimate": value, "sd": spread, "lower": value - _NORMAL_975 * spread, "upper": value + _NORMAL_975 * spread}
        for value, spread in zip(estimate.tolist(), sd.tolist(), strict=True)
    ]


def _exponential(line: dict[str, float], offset: float) -> dict[str, float]:
    moved = {key: offset + float(np.exp(figure)) for key, figure in line.items() if key != "sd"}
    return line | moved | {"sd": line["sd"] * (moved["estimate"] - offset)}
