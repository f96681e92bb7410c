"""What stage one hands to stage two: each site's residuals, on the scale of standard normals."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from jaxcyl.arrays import AnyArray
from jaxcyl.distributions.angles import TURN, mean_resultant, wrap
from jaxcyl.inference.chains import Trace
from jaxcyl.models.pwc import integrated
from jaxcyl.models.pwc.data import Data, Margin
from jaxcyl.models.pwc.hyperparameters import Hyperparameters, pack
from jaxcyl.models.pwc.settings import MAX_WINDING

AtSites = Float[AnyArray, " sites"]


class Residuals(NamedTuple):
    direction: AtSites
    """The angle's score at its nearest winding."""
    turn: AtSites
    """What one winding adds to that score."""
    value: AtSites
    attenuation: AtSites
    """The correlation of the two scores, as a share of the correlation of the two nuggets."""
    direction_share: AtSites
    """The nugget's standard deviation as a share of the residual's. The rest is error of the field."""
    value_share: AtSites

    def direction_quantiles(self) -> Float[np.ndarray, " sites"]:
        """Normal quantiles of the wrapped distribution function, which starts opposite the mean."""
        shifts = np.arange(-MAX_WINDING, MAX_WINDING + 1)[:, None] * self.turn
        tail = np.sum(ndtr(shifts - abs(self.direction)) - ndtr(shifts - self.turn / 2), axis=0)
        return -np.sign(self.direction) * ndtri(np.clip(tail, 1e-300, 0.5))


def _mean_hyperparameters(trace: Trace) -> Hyperparameters:
    return Hyperparameters(*(np.asarray(trace[name].mean(axis=(0, 1))) for name in Hyperparameters._fields))


def leave_one_out(data: Data, traces: Mapping[str, Trace]) -> Residuals:
    """Each response against its prediction from all other sites, at the posterior mean of the hyperparameters.

    With the responses' precision P, the score is (P y)ᵢ / √Pᵢᵢ. Nuggets with correlation ρ give the two
    margins' scores the correlation ρ σ₁ σ₂ (P₁ P₂)ᵢᵢ / √(P₁ᵢᵢ P₂ᵢᵢ). Without a value margin, its parts repeat the
    direction's and mean nothing.
    """
    sites, stages = np.arange(len(data.direction.response)), [(data.margins[name], traces[name]) for name in traces]
    responses = [margin.response + TURN * _likeliest(trace) for margin, trace in stages]
    hypers = [_mean_hyperparameters(trace) for _, trace in stages]
    blocks = [
        integrated.precision_blocks(data.geometry, margin, pack(hyper, margin), sites)
        for (margin, _), hyper in zip(stages, hypers, strict=True)
    ]
    (pull, diagonal), shared, start = np.zeros((2, len(stages), len(sites))), np.zeros(len(sites)), 0
    for columns in zip(*blocks, strict=True):
        block = start + np.arange(columns[0].shape[1])
        pull[:, block] = [response @ own for response, own in zip(responses, columns, strict=True)]
        diagonal[:, block] = [own[block, block - start] for own in columns]
        shared[block], start = np.sum(columns[0] * columns[-1], axis=0), block[-1] + 1
    sd = np.where([margin.observed for margin, _ in stages], diagonal, 1) ** -0.5
    nuggets = np.exp(np.array([hyper.log_nugget for hyper in hypers]) / 2)[:, None]
    attenuation = np.clip(nuggets[0] * nuggets[-1] * shared * sd[0] * sd[-1], 1e-3, 1)
    shares = np.minimum(nuggets / sd, 1)
    scores = wrap(pull[0] * sd[0] ** 2) / sd[0], TURN / sd[0], pull[-1] * sd[-1]
    return Residuals(*scores, attenuation, shares[0], shares[-1])


def at_posterior_mean(data: Data, traces: Mapping[str, Trace]) -> Residuals:
    """The paper's residuals: the response less its fitted mean, over the nugget's sd. They are shrunk towards 0."""
    direction, value = (fitted_means(data, margin, traces[name]) for name, margin in data.margins.items())
    angle = data.direction.response - np.angle(mean_resultant(direction, axis=0))
    log_value = data.margins["value"].response - value.mean(axis=0)
    angle_sd, value_sd = (np.sqrt(np.exp(trace["log_nugget"]).mean()) for trace in traces.values())
    ones = np.ones(len(angle))
    return Residuals(wrap(angle) / angle_sd, TURN / angle_sd * ones, log_value / value_sd, ones, ones, ones)


def fitted_means(data: Data, margin: Margin, trace: Trace) -> Float[np.ndarray, "draws sites"]:
    """Each draw's mean at the sites, less the margin's centre."""
    basis = data.geometry.basis
    field = sum(
        trace["field"][..., corner] * weight for corner, weight in zip(basis.corners.T, basis.weights.T, strict=True)
    )
    return np.concatenate(trace["coefficients"] @ margin.design.T + field)


def _likeliest(trace: Trace) -> np.ndarray:
    options = np.arange(-MAX_WINDING, MAX_WINDING + 1)
    return options[np.argmax([np.sum(trace["windings"] == option, axis=(0, 1)) for option in options], axis=0)]
