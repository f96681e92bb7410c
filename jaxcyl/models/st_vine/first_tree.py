"""The copulas that join a centre to its covariate and to its neighbours."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from jaxcyl.arrays import AnyArray


class TauCopulas(NamedTuple):
    """Copulas set by Kendall's tau. `family` indexes jaxcyl.copulas.FAMILIES, so 0 is independence."""

    family: Int[AnyArray, "*n"]
    rotation: Int[AnyArray, "*n"]
    tau: Float[AnyArray, "*n"]
    df: Float[AnyArray, "*n"]

    def at(self, *index: AnyArray | slice | int) -> Self:
        return type(self)(*(field[index] for field in self))


class Edges(NamedTuple):
    """Convex combinations (1 - weight) c_near + weight c_far of two copulas with the same tau."""

    near: TauCopulas
    far: TauCopulas
    weight: Float[AnyArray, "*n"]


class Separation(NamedTuple):
    """A lag, and a distance as the knot below it and the share of the way to the next."""

    lag: Int[AnyArray, "*n"]
    knot: Int[AnyArray, "*n"]
    share: Float[AnyArray, "*n"]

    def edges(self, copulas: TauCopulas) -> Edges:
        """Equation (1) of Gräler, from the copulas at each lag and knot."""
        near, far = copulas.at(self.lag, self.knot), copulas.at(self.lag, self.knot + 1)
        tau = near.tau + self.share * (far.tau - near.tau)
        return Edges(near._replace(tau=tau), far._replace(tau=tau), self.share)


@dataclass(frozen=True, eq=False)
class SpaceTimeCopula:
    """A copula for each lag and knot. The knots are 0, the bins' mean distances, and a last one of independence."""

    knots: Float[np.ndarray, " knots"]
    copulas: TauCopulas
    altitude_scale: float

    @property
    def lags(self) -> int:
        return len(self.copulas.tau) - 1

    @property
    def ranges(self) -> Float[np.ndarray, " lags"]:
        """For each lag, the distance from which pairs are independent."""
        return self.knots[np.minimum(np.sum(self.copulas.tau != 0, axis=1), len(self.knots) - 1)]

    def separation(self, distance: Float[np.ndarray, "*n"], lag: Int[np.ndarray, "*n"]) -> Separation:
        knot = np.clip(np.searchsorted(self.knots, distance, side="right") - 1, 0, len(self.knots) - 2)
        share = (distance - self.knots[knot]) / (self.knots[knot + 1] - self.knots[knot])
        return Separation(lag, knot, np.minimum(share, 1))

    def strength(self, distance: Float[np.ndarray, "*n"]) -> Float[np.ndarray, "*n lags"]:
        """|tau| at every lag, fading to 0 at the last knot. It never grows with distance."""
        fading = abs(self.copulas.tau) * (self.knots < self.knots[-1])
        return np.stack([np.interp(distance, self.knots, tau) for tau in fading], axis=-1)


@dataclass(frozen=True, eq=False)
class CovariateCopula:
    """A copula for each period, and a last one for the whole time, which serves outside the periods."""

    bounds: Int[np.ndarray, " periods+1"]
    """The first step of each period, and the step after the last."""
    copulas: TauCopulas
    thin_periods: int = 0
    """How many had too few pairs, and took the copula of the whole time."""

    def period(self, step: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
        return (np.searchsorted(self.bounds, step, side="right") - 1) % len(self.bounds)


def period_bounds(steps: int, length: int | None) -> Int[np.ndarray, " periods+1"]:
    """Periods from the first step. A remainder of under half a period joins the last."""
    if length is None:
        return np.zeros(1, int)
    return np.append(length * np.arange(max(1, int(steps / length + 0.5))), steps)
