"""Starting values and warm-up, in NumPy between compiled chunks."""

import math

import numpy as np
from jaxtyping import Float
from scipy.special import exprel

from jaxcyl.inference.chains import Trace
from jaxcyl.models.extreme_angular.data import Data, Extremes
from jaxcyl.models.extreme_angular.density import AngleParams, ExtremeParams, Params
from jaxcyl.models.extreme_angular.moments import winsorised
from jaxcyl.models.extreme_angular.sampler.angle_coordinates import INFORMATION
from jaxcyl.models.extreme_angular.sampler.state import State, Steps, Tuning
from jaxcyl.models.extreme_angular.sampler.surrogate import Surrogate, gumbel_moments
from jaxcyl.models.extreme_angular.sampler.walks import Reference
from jaxcyl.spatial.covariance import Correlation

_TUNED_ON = ("sites", "shared", "gradient", "fields", "covariance", "correlation")
_STARTING_SHAPES, _IMPLAUSIBLE = np.linspace(0, 1, 11), 0.01


class Tuner:
    """Learns the moves' shapes in windows of growing length. `fixed` holds sills, correlations and T still."""

    def __init__(self, data: Data, fixed: bool, adapting: bool = True) -> None:
        self._data, self._window = data, list[Trace]()
        extremes, angles, surrogate, sites = data.extremes, data.angles, None, np.zeros((0, 3, 3))
        covariance = Reference.of(np.zeros((3, 4)), np.zeros((3, 4, 4)))
        correlation = Reference.of(np.zeros(3), np.zeros((3, 3)))
        sds, dependence = list[float](), list[bool]()
        if extremes is not None:
            surrogate, sites = Surrogate.by_moments(extremes), np.tile(np.eye(3), (len(data.distances), 1, 1))
            sds += [1.0] * extremes.coefficient_prior.sd.size + [0.3] * 3
            dependence += [False] * extremes.coefficient_prior.sd.size + [True] * 3
            prior, free = extremes.covariance_prior, [[True, *_estimated(each)] for each in extremes.correlations]
            covariance = Reference.of(prior.mean, (0.5 * prior.sd * free * (not fixed))[:, None] * np.eye(4))
        if angles is not None:
            count = sum(len(mean.prior.sd) for mean in angles.means)
            sds += [1 / math.sqrt(1 + INFORMATION * angles.observed.sum())] * (count + 2)
            dependence += [False] * count + [True] * 2
            prior = angles.correlation_prior
            correlation = Reference.of(
                prior.mean, np.diag(0.5 * prior.sd * _estimated(angles.correlation) * (not fixed))
            )
        self._free = ~(np.array(dependence) & fixed)
        shared = np.diag(sds * self._free)
        self.tuning = Tuning(surrogate, sites, shared, covariance, correlation, gain=np.array(float(adapting)))

    def adapt(self, chunk: Trace, done: int, warmup: int) -> Tuning:
        """Shapes change after 25, 50, 100, ... sweeps, and last at three quarters; the rest settles the steps."""
        self._window.append({name: chunk[name] for name in _TUNED_ON if name in chunk})
        length = chunk["shared"].shape[1]
        last = max(1, int(0.75 * warmup / length)) * length
        if done == last or (1.5 * done <= last and (done // length).bit_count() == 1):
            window = {name: np.concatenate([part[name] for part in self._window], axis=1) for name in self._window[0]}
            self._reshape(window, with_surrogate=done != last)
            self._window = []
        gain = 0.0 if done >= warmup else 0.4 if done <= last else 0.1
        self.tuning = self.tuning._replace(gain=np.array(gain))
        return self.tuning

    def _reshape(self, window: Trace, with_surrogate: bool) -> None:
        old, count = self.tuning, window["sites"][0, 0].size
        gradient = window["gradient"]
        at_sites = gradient[..., :count].reshape(window["sites"].shape)
        sites = _reshaped(old.sites, window["sites"], at_sites)
        shared, free = old.shared.copy(), self._free
        block = np.ix_(free, free)
        shared[block] = _reshaped(shared[block], window["shared"][..., free], gradient[..., count:][..., free])
        self.tuning = old._replace(sites=sites, shared=shared)
        if (extremes := self._data.extremes) is not None:
            roots = [_root(root, window["covariance"][:, :, index]) for index, root in enumerate(old.covariance.root)]
            reference = Reference.of(window["covariance"].mean(axis=(0, 1)), np.array(roots))
            self.tuning = self.tuning._replace(covariance=reference)
            if with_surrogate:
                sills = np.exp(window["covariance"][..., 0].mean(axis=(0, 1)))
                surrogate = Surrogate.averaged(np.concatenate(window["fields"]), sills, extremes)
                self.tuning = self.tuning._replace(surrogate=surrogate)
        if self._data.angles is not None:
            root = _root(old.correlation.root, window["correlation"])
            self.tuning = self.tuning._replace(correlation=Reference.of(window["correlation"].mean(axis=(0, 1)), root))


def initial_params(data: Data) -> Params:
    """A point with a finite `log_density`."""
    return start(np.random.default_rng(0), data).params


def start(rng: np.random.Generator, data: Data) -> State:
    """A GEV regression that has every value in its support, with sills and ranges from their priors."""
    extremes, angles, fields, process = data.extremes, data.angles, None, None
    if extremes is not None:
        prior, weights = extremes.covariance_prior, np.sqrt(extremes.observed.sum(axis=1))
        coefficients = np.zeros((3, extremes.design.shape[2]))
        locations = gumbel_moments(extremes)[0]
        coefficients[0] = np.linalg.lstsq(weights[:, None] * extremes.design[0], weights * locations)[0]
        scale, coefficients[2, 0] = _scale_and_shape(extremes, extremes.design[0] @ coefficients[0], rng)
        coefficients[1, 0] = math.log(scale) if extremes.log_scale else scale
        covariance = prior.mean + 0.7 * prior.sd * rng.normal(size=(3, 4))
        fields = ExtremeParams(np.einsum("fsc,fc->fs", extremes.design, coefficients), coefficients, covariance)
    if angles is not None:
        prior = angles.correlation_prior
        # Too long a range would make the first radii collapse.
        position = prior.mean + 0.5 * prior.sd * rng.normal(size=3) - [prior.sd[0], 0, 0]
        of_means = tuple(np.zeros(len(mean.prior.sd)) for mean in angles.means)
        process = AngleParams(of_means, 0.2 * rng.normal(size=2), position, np.zeros(angles.unit_vectors.shape))
    return State(Params(fields, process), Steps(np.array(math.log(0.1)), np.full((2, 3), -0.7), np.array(-0.7)))


def _scale_and_shape(
    extremes: Extremes, locations: Float[np.ndarray, " sites"], rng: np.random.Generator
) -> tuple[float, float]:
    """A Gumbel distribution, unless the largest value needs a heavier tail to be plausible."""
    values, observed = np.asarray(extremes.values), np.asarray(extremes.observed)
    residuals, jitter = (values - locations[:, None])[observed], rng.uniform(0.8, 1.25)
    spread = (winsorised(values, observed) - locations[:, None])[observed].std()
    furthest = math.log(len(residuals) / _IMPLAUSIBLE)
    for shape in _STARTING_SHAPES:
        scale = jitter * max(spread, -residuals.min() * (1 / 4 + 2 * shape))
        if residuals.max() <= scale * furthest * exprel(shape * furthest):
            break
    return scale, shape


def _estimated(correlation: Correlation) -> list[bool]:
    return [True, correlation.smoothness is None, correlation.nugget is None]


def _reshaped(root: Float[np.ndarray, "*blocks d d"], positions: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """The geometric mean of the positions' covariance and the inverse of the gradients'.

    Both are taken in the coordinates that `root` gives, and drawn towards their diagonals.
    """
    spread = _covariance(np.linalg.solve(root, positions[..., None])[..., 0])
    curvature = _power(_covariance(gradients), 0.5)
    inverse = np.linalg.inv(curvature)
    return root @ _power(inverse @ _power(curvature @ spread @ curvature, 0.5) @ inverse, 0.5)


def _root(root: Float[np.ndarray, "d d"], positions: Float[np.ndarray, "chains draws d"]) -> np.ndarray:
    free = np.flatnonzero(root.any(axis=1))
    new, block = root.copy(), np.ix_(free, free)
    new[block] = root[block] @ _power(_covariance(positions[..., free] @ np.linalg.inv(root[block]).T), 0.5)
    return new


def _covariance(draws: Float[np.ndarray, "chains draws *blocks d"]) -> Float[np.ndarray, "*blocks d d"]:
    centred, count, size = draws - draws.mean(axis=1, keepdims=True), math.prod(draws.shape[:2]), draws.shape[-1]
    covariance = np.einsum("cn...i,cn...j->...ij", centred, centred) / count
    trust = count / (count + 3 * size)
    return covariance * (trust + (1 - trust) * np.eye(size)) + np.eye(size) / count


def _power(matrices: Float[np.ndarray, "*blocks d d"], exponent: float) -> Float[np.ndarray, "*blocks d d"]:
    values, vectors = np.linalg.eigh(matrices)
    return vectors * values[..., None, :] ** exponent @ vectors.mT
