"""The local vines of a network, and what their edges' parameters are regressed on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcyl.copulas import CVine
from jaxcyl.models.local_vine.density import Data, Families, tree_of_edges
from jaxcyl.models.local_vine.network import ALTITUDE_UNIT, Network, first_available
from jaxcyl.spatial.kriging import Trend

Geometry = Float[np.ndarray, "vines edges 3"]

MIN_EDGE_DAYS = 10


class Scaling(NamedTuple):
    """Each tree's standardisation of its three predictors."""

    estimable: Bool[np.ndarray, " trees"]
    """Whether the tree has an edge with enough days."""
    mean: Float[np.ndarray, "trees 3"]
    inverse_sd: Float[np.ndarray, "trees 3"]
    """0 for a predictor that is constant, repeats earlier ones, or that the tree has too few edges for."""

    @classmethod
    def learn(cls, geometry: Geometry, informative: Bool[np.ndarray, "vines edges"], trees: int) -> "Scaling":
        scaling = cls(np.zeros(trees, bool), np.zeros((trees, 3)), np.zeros((trees, 3)))
        for tree in range(trees):
            if len(edges := geometry[informative & (tree_of_edges(trees) == tree)]):
                # Rounding keeps the noise in a regular grid's distances from passing for a predictor.
                used, mean, sd = Trend.learn(edges.round(6))
                scaling.estimable[tree], scaling.mean[tree, used], scaling.inverse_sd[tree, used] = True, mean, 1 / sd
        return scaling

    def predictors(self, geometry: Geometry) -> Float[np.ndarray, "vines edges 5"]:
        tree = tree_of_edges(len(self.mean))
        centred, inverse_sd = geometry - self.mean[tree], self.inverse_sd[tree]
        intercept = np.broadcast_to(self.estimable[tree], geometry.shape[:2])
        return np.dstack([intercept, centred * inverse_sd, centred[..., 0] * (inverse_sd[:, 0] > 0)])


def edge_geometry(
    network: Network,
    neighbours: Int[np.ndarray, "vines k"],
    to_neighbours: Float[np.ndarray, "vines k"],
    altitude: Float[np.ndarray, " vines"],
) -> Geometry:
    """log d_ij, |e_i - e_j| and g for each edge (i, j | D) of vines whose roots may lie anywhere.

    g is the mean over k in D of (log d_ik + log d_jk) / 2, and 0 in the first tree.
    """
    size = neighbours.shape[1] + 1
    apart = np.zeros((len(neighbours), size, size))
    apart[:, 0, 1:], apart[:, 1:, 1:] = to_neighbours, network.separations[neighbours[:, :, None], neighbours[:, None]]
    logs = np.log(np.maximum(apart, network.least_distance))
    heights = np.column_stack([altitude, network.altitude[neighbours]]) / ALTITUDE_UNIT
    first, second = CVine.edges(size)
    to_earlier = np.cumsum(logs, axis=1) - logs
    conditioning = (to_earlier[:, first, first] + to_earlier[:, first, second]) / (2 * np.maximum(first, 1))
    return np.dstack([logs[:, first, second], abs(heights[:, first] - heights[:, second]), conditioning])


def edge_days(data_scores: Float[np.ndarray, "stations days"], members: np.ndarray) -> Int[np.ndarray, "vines edges"]:
    """On how many days each edge counts."""
    observed = ~np.isnan(data_scores)[members] & (members >= 0)[..., None]
    conditions = np.logical_and.accumulate(observed, axis=1)
    edges = zip(*CVine.edges(members.shape[1]), strict=True)
    return np.column_stack([np.sum(conditions[:, root] & observed[:, other], axis=1) for root, other in edges])


def local_vines(
    network: Network,
    scores: Float[np.ndarray, "stations days"],
    names: Sequence[str] | None = None,
    scaling: Scaling | None = None,
) -> tuple[Data, Scaling]:
    """A vine at each station with scores. Without `names`, each tree takes the first of its candidate families."""
    settings, stations = network.settings, np.arange(len(scores))
    present = ~np.isnan(scores).all(axis=1)
    ranked = network.ranked(network.separations)
    neighbours = first_available(ranked, present[ranked] & (ranked != stations[:, None]), settings.neighbours)
    members = np.where(present[:, None], np.column_stack([stations, neighbours]), -1)
    overlap = np.bincount(members[members >= 0], minlength=len(scores)) if settings.weights == "overlap" else 1
    geometry = edge_geometry(network, neighbours, network.separations[stations[:, None], neighbours], network.altitude)
    scaling = scaling or Scaling.learn(geometry, edge_days(scores, members) >= MIN_EDGE_DAYS, settings.neighbours)
    if names is None:
        names = np.where(scaling.estimable, [choices[0] for choices in settings.candidates], "independence").tolist()
    weights = present / np.maximum(overlap, 1)
    return Data(scores, members, weights, scaling.predictors(geometry), Families.named(names)), scaling
