"""Maximum likelihood for the margins, with the stations taken as independent."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcyl.inference.optimise import minimise_stepwise
from jaxcyl.inference.runtime import serial_kernel
from jaxcyl.models.local_vine.margins import (
    SCALE_TERMS,
    Cells,
    Margins,
    Series,
    Shared,
    log_likelihoods,
    normal_scores,
    with_lags,
)
from jaxcyl.models.local_vine.settings import Sampler

Basis = Float[np.ndarray, "days terms"]

# A weak normal prior on log(κ - 2) keeps κ finite for Gaussian errors.
_LOG_DF_MEAN, _LOG_DF_SD = 2.0, 3.0
_RIDGE = 1e-8


class _LeastSquares(NamedTuple):
    mean: Float[np.ndarray, "stations terms"]
    sd: Float[np.ndarray, " stations"]
    ridge: Float[np.ndarray, "stations coefficients"]
    """Precisions that hold a thin record's season near `mean`."""


@dataclass(frozen=True)
class MarginFit:
    """The optimum as a correction to least squares, in each station's own standard deviations."""

    start: _LeastSquares
    series: Series
    correction: Margins
    converged: bool

    @property
    def margins(self) -> Margins:
        station, sd = self.correction.station, self.start.sd[:, None]
        natural = np.column_stack([self.start.mean + sd * station[:, :-1], np.log(sd) + station[:, -1:]])
        return Margins(np.where(self.series.counted.any(axis=1)[:, None], natural, np.nan), self.correction.shared)

    def scores(self, correction: Margins | None = None) -> Cells:
        return np.asarray(normal_scores(correction or self.correction, self.series))

    def evaluate(self, correction: Margins) -> tuple[Cells, Margins]:
        """Each cell's log-likelihood, and the gradient of the penalised negative total."""
        (_, cells), gradient = jax.device_get(_objective(correction, self.series, self.start.ridge))
        return cells, gradient


def well_determined(observed: Bool[np.ndarray, "stations days"], basis: Basis) -> Bool[np.ndarray, " stations"]:
    """The stations whose records fix their whole seasonal curve: its mean variance is small, or no worse than usual."""
    present = observed.any(axis=1)
    variance = np.trace(np.linalg.inv(_gram(observed, basis) + _RIDGE * np.eye(basis.shape[1])), axis1=1, axis2=2)
    return present & (variance <= max(0.03, 3 * np.median(variance[present])))


def fit_margins(values: Cells, basis: Basis, order: int, sampler: Sampler) -> MarginFit:
    observed = ~np.isnan(values)
    start = _least_squares(values, basis)
    anomalies = np.nan_to_num(values - start.mean @ basis.T) / start.sd[:, None]
    series = Series(anomalies, with_lags(observed, order), basis)
    shared = Shared(_partial_autocorrelations(series, order), np.zeros(basis[0, SCALE_TERMS].shape), 0.0, _LOG_DF_MEAN)
    station = np.zeros(start.ridge.shape)
    station[:, -1] = -np.log(shared.anomaly_sd) - 0.1
    station_axes, shared_axes = _whitening(series, shared, start.ridge)
    on_device = jax.device_put((series, start.ridge))

    def margins_at(whitened: np.ndarray) -> Margins:
        own, common = whitened[: station.size].reshape(station.shape), whitened[station.size :]
        moved = Shared.of(shared.vector() + shared_axes * common, order)
        return Margins(station + np.einsum("sij,sj->si", station_axes, own), moved)

    def objective(whitened: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (value, _), gradient = jax.device_get(_objective(margins_at(whitened), *on_device))
        own = np.einsum("sij,si->sj", station_axes, gradient.station)
        return value, np.r_[own.ravel(), shared_axes * gradient.shared.vector()]

    origin = np.zeros(station.size + len(shared_axes))
    found = minimise_stepwise(objective, origin, sampler.tolerance, sampler.max_steps)
    return MarginFit(start, series, margins_at(found.position), bool(found.converged))


def _penalised(margins: Margins, series: Series, ridge: Array) -> tuple[Float[Array, ""], Array]:
    cells = log_likelihoods(margins, series)
    penalty = jnp.sum(ridge * margins.station**2) + ((margins.shared.log_df - _LOG_DF_MEAN) / _LOG_DF_SD) ** 2
    return penalty / 2 - cells.sum(), cells


_objective = serial_kernel(jax.value_and_grad(_penalised, has_aux=True))


def _gram(mask: Bool[np.ndarray, "stations days"], basis: Basis) -> Float[np.ndarray, "stations terms terms"]:
    return np.tensordot(mask.astype(float), basis[:, :, None] * basis[:, None], axes=1)


def _least_squares(values: Cells, basis: Basis) -> _LeastSquares:
    """A thin record's harmonics are drawn towards those of the full ones, as far as these vary among themselves."""
    observed, identity = ~np.isnan(values), np.eye(basis.shape[1])
    full, counts = well_determined(observed, basis), np.maximum(observed.sum(axis=1), 1)
    level = np.nansum(values, axis=1) / counts
    gram, moments = _gram(observed, basis), np.nan_to_num(values - level[:, None]) @ basis

    def solve(ridge: np.ndarray, centre: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        mean = np.linalg.solve(gram + ridge[..., None] * identity, (moments + ridge * centre)[..., None])[..., 0]
        mean[:, 0] += level
        sd = np.sqrt(np.nansum((values - mean @ basis.T) ** 2, axis=1) / counts)
        return mean, np.where(sd > 0, sd, 1)

    ridge = np.full(moments.shape, _RIDGE)
    mean, sd = solve(ridge, 0.0)
    noise = np.median(sd[full]) ** 2
    ridge[~full, 1:] = noise / (mean[full, 1:].var(axis=0) + noise / 1000)
    mean, sd = solve(ridge, np.r_[0, mean[full, 1:].mean(axis=0)])
    ridge = np.column_stack([ridge, np.zeros(len(ridge))])
    ridge[~observed.any(axis=1)] = 1
    return _LeastSquares(mean, sd, ridge)


def _partial_autocorrelations(series: Series, order: int) -> Float[np.ndarray, " order"]:
    """Their inverse tanh: each is the last coefficient of a pooled least-squares autoregression."""
    lagged = np.array([np.roll(series.values, lag, axis=1)[series.counted] for lag in range(order + 1)])
    products = lagged @ lagged.T
    partial = [np.linalg.lstsq(products[1:end, 1:end], products[0, 1:end])[0][-1] for end in range(2, order + 2)]
    return np.arctanh(np.clip(partial, -0.99, 0.99))


def _whitening(series: Series, shared: Shared, ridge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rough standard errors, from the information of a Gaussian autoregression."""
    lags = enumerate(shared.autoregression, 1)
    filtered = series.basis - sum(weight * np.roll(series.basis, lag, axis=0) for lag, weight in lags)
    counts = series.counted.sum(axis=1)
    information = (ridge[..., None] + _RIDGE) * np.eye(ridge.shape[1])
    information[:, :-1, :-1] += _gram(series.counted, filtered) * shared.anomaly_sd**2
    information[:, -1, -1] += 1.5 * counts
    per_value = np.r_[np.cosh(shared.atanh_partial) ** -2, np.full(len(shared.scale_season), 1.5), 0.5, 0.01]
    return np.linalg.inv(np.linalg.cholesky(information)).mT, 1 / np.sqrt(per_value * counts.sum())
