"""The dependence, step by step as in section 3 of Gräler: correlogram, first tree, covariate copula, upper vine."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcyl.copulas import select_pair
from jaxcyl.copulas.any_copula import DEFAULT_DF
from jaxcyl.copulas.fitting import Criterion
from jaxcyl.errors import InputError
from jaxcyl.inference.runtime import ParallelMap, Progress, serial_kernel
from jaxcyl.models.st_vine.altitude import estimate_altitude_scale
from jaxcyl.models.st_vine.correlogram import MAX_TAU, Bin, Correlogram, Pairs, make_bins
from jaxcyl.models.st_vine.dependence import Dependence, with_independence
from jaxcyl.models.st_vine.first_tree import CovariateCopula, SpaceTimeCopula, TauCopulas, period_bounds
from jaxcyl.models.st_vine.layout import Cells, Layout
from jaxcyl.models.st_vine.neighbourhoods import Pool
from jaxcyl.models.st_vine.settings import Sampler
from jaxcyl.models.st_vine.upper_estimation import Centres, calibrate, with_upper_vine

MIN_NEIGHBOURHOODS = 20
_INDEPENDENCE = TauCopulas(np.int32(0), np.int32(0), 0.0, DEFAULT_DF)
_STAGES = 4


@dataclass(frozen=True)
class Estimation:
    """The scores to fit to, with NaN for all that is missing or held out."""

    layout: Layout
    sampler: Sampler
    scores: Cells
    covariate_scores: Cells | None
    rows: int
    """Of the whole problem. It sizes the samples, so that folds share their compiled shapes."""
    parallel_map: ParallelMap

    def run(self, rng: np.random.Generator, progress: Progress) -> Dependence:
        settings, places = self.layout.settings, self.layout.places
        progress("dependence", 0, _STAGES)
        scale = settings.altitude_scale
        if scale is None:
            scale = estimate_altitude_scale(places, self.scores, settings.neighbours)
        bins = make_bins(places, ~np.isnan(self.scores), settings.bins, self.layout.max_distance, scale)
        correlogram, samples = self._correlogram(bins, rng)
        progress("dependence", 1, _STAGES)
        pair = self._space_time_copula(correlogram, samples, scale)
        families = with_independence(settings.families)
        dependence = Dependence(settings.neighbours, families, correlogram, pair, self._covariate_copula(rng))
        progress("dependence", 2, _STAGES)
        centres = self._centres(dependence, rng)
        dependence = with_upper_vine(dependence, centres, self.layout, self.parallel_map)
        progress("dependence", 3, _STAGES)
        if settings.calibrate:
            dependence = replace(dependence, calibration=calibrate(dependence, centres, self.parallel_map))
        progress("dependence", 4, _STAGES)
        return dependence

    def _correlogram(self, bins: list[Bin], rng: np.random.Generator) -> tuple[Correlogram, list[np.ndarray]]:
        """With a sample of each lag and bin, to choose its family."""

        def measure(job: tuple[tuple[int, Bin], np.random.Generator]) -> tuple[float, int, np.ndarray]:
            (lag, stations), stream = job
            stations = stations if lag else stations.one_way()
            pairs = stations.pairs(self.scores, lag, self.sampler.correlogram_pairs, stream)
            return pairs.tau, len(pairs.centre), pairs.padded(self.sampler.selection_pairs, stream)

        cells = [(lag, stations) for lag in range(self.layout.lags + 1) for stations in bins]
        tau, counts, samples = zip(
            *self.parallel_map(measure, zip(cells, rng.spawn(len(cells)), strict=True)), strict=True
        )
        distance, shape = np.array([stations.distance for stations in bins]), (-1, len(bins))
        return Correlogram(distance, np.reshape(tau, shape), np.reshape(counts, shape)), list(samples)

    def _space_time_copula(self, correlogram: Correlogram, samples: list[np.ndarray], scale: float) -> SpaceTimeCopula:
        settings, limit = self.layout.settings, self.layout.max_distance
        tau = correlogram.smoothed(settings.degree)
        chosen = self._select(samples, tau[:, 1:].ravel())
        # The first bin's family also holds from distance 0. The last bin's tau holds while its weight fades.
        bins = np.arange(len(correlogram.distance))
        copulas = TauCopulas._make(field.reshape(len(tau), -1)[:, np.r_[0, bins, -1]] for field in chosen)
        copulas.tau[:, 0], copulas.family[:, -1], copulas.rotation[:, -1] = tau[:, 0], 0, 0
        knots = np.r_[0, np.maximum(correlogram.distance, 1e-9 * limit), limit * (1 + 0.5 / settings.bins)]
        return SpaceTimeCopula(knots, copulas, scale)

    def _covariate_copula(self, rng: np.random.Generator) -> CovariateCopula | None:
        if self.covariate_scores is None:
            return None
        bounds = period_bounds(len(self.scores), self.layout.settings.covariate_period)
        periods = []
        for first, last in [*pairwise(bounds), (0, len(self.scores))]:
            seen = ~np.isnan(self.scores[first:last])
            periods.append(Pairs(self.covariate_scores[first:last][seen], self.scores[first:last][seen]))
        tau = np.array([pairs.tau for pairs in periods]).clip(-MAX_TAU, MAX_TAU)
        samples = [pairs.padded(self.sampler.selection_pairs, rng) for pairs in periods]
        thin = np.isnan(tau)
        copulas = self._select(samples, np.nan_to_num(tau))
        return CovariateCopula(bounds, copulas.at(np.where(thin, -1, np.arange(len(tau)))), int(thin[:-1].sum()))

    def _select(self, samples: list[np.ndarray], taus: Float[np.ndarray, " samples"]) -> TauCopulas:
        """For each sample, the best family that has the given tau."""
        settings = self.layout.settings

        def select(job: tuple[np.ndarray, float]) -> TauCopulas:
            if not job[1]:
                return _INDEPENDENCE
            return _select_at_tau(*job, settings.families, settings.criterion, settings.rotations)

        return TauCopulas._make(
            map(np.array, zip(*self.parallel_map(select, zip(samples, taus, strict=True)), strict=True))
        )

    def _centres(self, dependence: Dependence, rng: np.random.Generator) -> Centres:
        size, cells = min(self.sampler.neighbourhoods, self.rows), np.argwhere(~np.isnan(self.scores))
        step, station = np.resize(rng.permutation(cells)[:size], (size, 2)).T
        pool = Pool.observed(dependence.pair, self.layout.places, self.scores)
        neighbours = pool.around_stations(station, step, dependence.neighbours)
        complete = neighbours.found[:, -1] & (np.arange(size) < len(cells))
        if complete.sum() < MIN_NEIGHBOURHOODS:
            raise InputError(
                f"model.neighbours: {complete.sum()} observations have {dependence.neighbours} neighbours at other "
                f"stations, and the vine needs {MIN_NEIGHBOURHOODS}. Use fewer neighbours, or more lags."
            )
        covariate = np.zeros(size) if self.covariate_scores is None else self.covariate_scores[step, station]
        around = dependence.around(neighbours, neighbours.gather(self.scores, step), step, covariate)
        return Centres(self.scores[step, station], around, complete)


@partial(serial_kernel, static_argnums=(2, 3, 4))
def _select_at_tau(
    sample: Float[Array, "2 pairs"],
    tau: Float[Array, ""],
    families: tuple[str, ...],
    criterion: Criterion,
    rotations: bool,
) -> TauCopulas:
    best = select_pair(
        sample[0],
        sample[1],
        ~jnp.isnan(sample[0]),
        families=families,
        criterion=criterion,
        rotations=rotations,
        tau=tau,
        scores=True,
    ).copula
    return TauCopulas(best.family, best.rotation, tau, best.df)
