"""Tree by tree: a start for the joint fit, and the choice of each tree's family."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcyl.inference.runtime import ParallelMap, Progress, no_progress
from jaxcyl.models.local_vine.density import TAU_TERMS, Data, Families, Params, edge_parameters, tree_of_edges
from jaxcyl.models.local_vine.godambe import at_gaussian_limit, godambe
from jaxcyl.models.local_vine.objective import Objective
from jaxcyl.models.local_vine.settings import Sampler

_START_DF = 8
_PARTNER_DAYS = 12


class Start(NamedTuple):
    params: Params
    families: Families
    clic: list[dict[str, float]]
    """For each tree, the CLIC of its candidates if it had several."""


class Selection(NamedTuple):
    candidates: Sequence[Sequence[str]]
    sampler: Sampler
    parallel_map: ParallelMap


def initial_params(data: Data) -> Params:
    """The sequential start: atanh of each edge's empirical τ regressed on its predictors, with ν = 8."""
    return fit_sequentially(data).params


def fit_sequentially(data: Data, selection: Selection | None = None, progress: Progress = no_progress) -> Start:
    """Each tree's inputs are the h-functions of the one before. A missing score stays NaN through them."""
    data = jax.device_get(data)
    names = data.families.names
    possible = {*names, *(name for choices in (selection.candidates if selection else ()) for name in choices)}
    inputs = np.where(data.members[..., None] < 0, np.nan, data.scores[data.members])
    trees, clic = [], []
    for tree in range(len(names)):
        progress("trees", tree, len(names))
        predictors = data.predictors[:, tree_of_edges(len(names)) == tree]
        pairs = _as_pairs(inputs, data.weights, predictors, Families.named([names[tree]], possible))
        params, criteria = _regress_taus(inputs, pairs), dict[str, float]()
        if selection and len(selection.candidates[tree]) > 1 and predictors.any():
            fits = {name: _fit_tree(pairs, name, params, selection) for name in selection.candidates[tree]}
            criteria = {name: criterion for name, (criterion, _) in fits.items()}
            names[tree] = min(criteria, key=lambda name: np.nan_to_num(criteria[name], nan=np.inf))
            params = fits[names[tree]][1]._replace(df_slope=np.zeros(()))
        trees.append(params)
        clic.append(criteria)
        if tree + 1 < len(names):
            inputs = _next_inputs(inputs, params, predictors, Families.named([names[tree]], possible))
    progress("trees", len(names), len(names))
    joint = Params(np.concatenate([tree.tau for tree in trees]), np.concatenate([t.df for t in trees]), np.zeros(()))
    return Start(joint, Families.named(names), clic)


def _as_pairs(inputs: np.ndarray, weights: np.ndarray, predictors: np.ndarray, families: Families) -> Data:
    """One tree's edges as vines of two variables."""
    vines, size, days = inputs.shape
    index = np.arange(vines * size).reshape(vines, size)
    members = np.column_stack([np.repeat(index[:, 0], size - 1), index[:, 1:].ravel()])
    predictors = predictors.reshape(len(members), 1, -1)
    return Data(inputs.reshape(-1, days), members, np.repeat(weights, size - 1), predictors, families)


def _regress_taus(inputs: np.ndarray, pairs: Data) -> Params:
    """Kendall's τ from each day's concordance with 12 others, which is close to that of all pairs and far cheaper."""
    concordance, count = np.zeros((2, len(inputs), inputs.shape[1] - 1))
    for shift in np.unique(np.geomspace(1, inputs.shape[2] / 2, _PARTNER_DAYS).astype(int)):
        shifted = np.roll(inputs, shift, axis=2)
        signs = (inputs > shifted).astype(np.int8) - (inputs < shifted)
        products = signs[:, :1] * signs[:, 1:]
        concordance += products.sum(axis=2)
        count += np.count_nonzero(products, axis=2)
    weights = np.sqrt(count.ravel() * pairs.weights)
    response = weights * np.arctanh((concordance / np.maximum(count, 1)).ravel().clip(-0.95, 0.95))
    coefficients = np.linalg.lstsq(weights[:, None] * pairs.predictors[:, 0, :TAU_TERMS], response)[0]
    return Params(coefficients[None], np.array([math.log(_START_DF - 2)]), np.zeros(()))


def _fit_tree(pairs: Data, name: str, start: Params, selection: Selection) -> tuple[float, Params]:
    if name == "independence":
        return 0.0, start
    families = Families.named([name], pairs.families.possible)
    objective = Objective(replace(pairs, families=families), selection.parallel_map)
    position = objective.maximise(start.vector(), selection.sampler).position
    # The sandwich charges nothing for these, and so a Student-t copula at its Gaussian limit would win the tie.
    uncharged = int(np.sum(objective.free & at_gaussian_limit(objective, position)))
    return godambe(objective, position).clic + 2 * uncharged, Params.of(position)


def _next_inputs(inputs: np.ndarray, params: Params, predictors: np.ndarray, families: Families) -> np.ndarray:
    conditioned = [
        _condition(families, *edge_parameters(params, predictors[:, [edge]]), inputs[:, edge + 1], inputs[:, 0])
        for edge in range(predictors.shape[1])
    ]
    return np.stack(conditioned, axis=1)


@jax.jit
def _condition(
    families: Families,
    atanh_tau: Float[Array, "1 vines"],
    log_df: Float[Array, "1 vines"],
    scores: Float[Array, "vines days"],
    root: Float[Array, "vines days"],
) -> Float[Array, "vines days"]:
    conditioned = families.copula(0, atanh_tau.T, log_df.T).h_scores(jnp.nan_to_num(scores), jnp.nan_to_num(root))
    return jnp.where(jnp.isnan(scores + root), jnp.nan, conditioned)
