"""Summaries, scores and draws of the sample paths, without ever holding all of them."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcyl.inference import scores
from jaxcyl.inference.runtime import require_float64, spread_over_cores
from jaxcyl.models.local_vine.paths import Noise, Paths
from jaxcyl.models.local_vine.targets import Piece, Targets

Draws = Float[np.ndarray, "rows paths"]


def summarise(paths: Paths, targets: Targets, observed: Float[np.ndarray, " rows"] | None = None) -> pd.DataFrame:
    """Each row's mean, standard deviation and quantiles; with `observed`, also its `crps` and `value_pit`."""
    settings = paths.network.settings
    levels = {"median": 0.5, "lower": 0.025, "upper": 0.975} | {f"q{level}": level for level in settings.quantiles}
    names = [f"value_{name}" for name in ("mean", "sd", *levels)] + ["crps", "value_pit"] * (observed is not None)
    place = np.clip(np.array(list(levels.values())) * (settings.paths + 1) - 1, 0, settings.paths - 1)
    below = np.minimum(place.astype(int), settings.paths - 2)

    def reduce(rows: Int[np.ndarray, " rows"], draws: Draws) -> np.ndarray:
        draws.sort(axis=1)
        quantiles = draws[:, below] + (place - below) * (draws[:, below + 1] - draws[:, below])
        scored = []
        if observed is not None:
            scored = [scores.crps(draws.T, observed[rows]), np.mean(draws <= observed[rows, None], axis=1)]
        return np.column_stack([draws.mean(axis=1), draws.std(axis=1), quantiles, *scored])

    noise = Noise.for_summaries(paths.dependence.memory, paths.stations.margins.station.shape[1], settings.paths)
    return pd.DataFrame(_over_pieces(paths, targets, lambda *_: noise, reduce, len(names)), columns=names)


def draw(paths: Paths, targets: Targets, seed: list[int], count: int) -> Draws:
    """Independent paths, in batches of `paths` at most. Different sites are independent given the stations."""
    size, coefficients = min(count, paths.network.settings.paths), paths.stations.margins.station.shape[1]

    def batch(first: int) -> Draws:
        def noise(number: int, piece: Piece) -> Noise:
            rng, shape = np.random.default_rng([*seed, first, number]), (len(piece.step), len(piece.sites.station))
            return Noise.independent(rng, paths.dependence.memory, *shape, coefficients, size)

        return _over_pieces(paths, targets, noise, lambda _, draws: draws, size)

    return np.hstack([batch(first) for first in range(0, count, size)])[:, :count]


def _over_pieces(
    paths: Paths,
    targets: Targets,
    noise: Callable[[int, Piece], Noise],
    reduce: Callable[[np.ndarray, Draws], np.ndarray],
    width: int,
) -> Float[np.ndarray, "rows width"]:
    require_float64()
    reduced = np.full((len(targets.step), width), np.nan)

    def fill(numbered: tuple[int, Piece]) -> None:
        for rows, draws in paths.of(numbered[1], noise(*numbered)):
            known = targets.known[rows, None]
            np.copyto(draws, known, where=~np.isnan(known))
            reduced[rows] = reduce(rows, draws)

    warm_up = len(paths.stations.margins.shared.impulse_response()) - 1
    with spread_over_cores() as parallel_map:
        parallel_map(fill, list(enumerate(targets.pieces(warm_up))))
    return reduced
