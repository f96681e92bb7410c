"""The error of an interpolated margin's level, and its way into the predictive distribution."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxcyl.inference.runtime import ParallelMap
from jaxcyl.models.st_vine.margins import DatedMargins
from jaxcyl.models.st_vine.score_distributions import LADDER, STRETCH, ByRow, ScoreDistributions

_ONE_SD = np.searchsorted(LADDER, [-1, 0, 1])
_OVERLAP = 0.7
"""Components at least this wide, as a share of their spacing, add up to a density that is smooth to 1e-4."""


class LevelError(NamedTuple):
    """A normal error in asinh(value / pivot): a factor on values well above the pivot, and a term on those below."""

    sd: Float[np.ndarray, " n"]
    pivot: Float[np.ndarray, " n"]
    floor: Float[np.ndarray, " n"]
    """No error takes a value below this."""

    @classmethod
    def none(cls, count: int) -> Self:
        return cls(np.zeros(count), np.ones(count), np.full(count, -np.inf))

    def at(self, index: np.ndarray) -> Self:
        return type(self)(*(field[index] for field in self))

    def warp(self, value: np.ndarray) -> np.ndarray:
        return np.arcsinh(value / self.pivot)

    def unwarp(self, warped: np.ndarray) -> np.ndarray:
        return np.maximum(self.pivot * np.sinh(warped), self.floor)

    def added(self, value: np.ndarray, standard_normal: np.ndarray) -> np.ndarray:
        return np.where(self.sd > 0, self.unwarp(self.warp(value) + self.sd * standard_normal), value)


class UncertainMargins(NamedTuple):
    """The link between values and the variable that `with_error` integrates, in the manner of `DatedMargins`.

    That variable is the normal score where the margin has no error, and otherwise the warped value, standardised
    by `centre` and `scale` and then stretched.
    """

    dated: DatedMargins
    error: LevelError
    centre: ByRow
    scale: ByRow

    def quantile(self, score: Float[np.ndarray, "... rows"]) -> np.ndarray:
        uncertain = self.error.sd > 0
        standard = STRETCH * np.sinh(score / STRETCH)
        # The cap keeps nodes without weight from overflowing.
        value = self.error.unwarp((self.centre + self.scale * standard).clip(-300, 300))
        return value if uncertain.all() else np.where(uncertain, value, self.dated.quantile(score))

    def score_and_log_prob(self, value: Float[np.ndarray, "... rows"]) -> tuple[np.ndarray, np.ndarray]:
        error, standard = self.error, (self.error.warp(value) - self.centre) / self.scale / STRETCH
        score = np.where(value < error.floor, -np.inf, STRETCH * np.arcsinh(standard))
        log_slope = -np.log(np.hypot(1, standard) * self.scale * np.hypot(error.pivot, value))
        results = score, log_slope - (score**2 + np.log(2 * np.pi)) / 2
        score, log_prob = np.where(error.sd > 0, results, self.dated.score_and_log_prob(value))
        return score, log_prob


def with_error(
    scores: ScoreDistributions, dated: DatedMargins, error: LevelError, parallel_map: ParallelMap
) -> tuple[ScoreDistributions, DatedMargins | UncertainMargins]:
    """Convolve each row's distribution of the warped value with its margin's error."""
    error = error._replace(sd=np.where(dated.margins.known, error.sd, 0))
    if not (uncertain := error.sd > 0).any():
        return scores, dated
    warped = np.where(uncertain, error.warp(dated.quantile(scores.ladder())), LADDER[:, None])
    low, centre, high = warped[_ONE_SD]
    scale = np.hypot((high - low) / 2, error.sd)
    sds = np.maximum(error.sd, _OVERLAP * np.gradient(warped, axis=0))
    mixtures = scores.or_mixtures(uncertain, (warped - centre) / scale, sds / scale, parallel_map)
    return mixtures, UncertainMargins(dated, error, centre, scale)
