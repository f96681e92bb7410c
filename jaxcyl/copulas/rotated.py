"""Rotations of a copula."""

import equinox as eqx

from jaxcyl.copulas.base import Copula
from jaxcyl.copulas.probability import Probability, Values


class Rotated(Copula):
    """Density c(1 - u, v) at 90 degrees, c(1 - u, 1 - v) at 180 and c(u, 1 - v) at 270, as in vinecopulib."""

    copula: Copula
    degrees: int = eqx.field(static=True)

    def __check_init__(self) -> None:
        if self.degrees not in (0, 90, 180, 270):
            raise ValueError(f"A copula rotates by 0, 90, 180 or 270 degrees, not {self.degrees}.")

    @property
    def tau(self) -> Values:
        return -self.copula.tau if self.degrees in (90, 270) else self.copula.tau

    def _log_prob(self, u: Probability, v: Probability) -> Values:
        return self.copula._log_prob(self._first(u), self._second(v))

    def _h(self, u: Probability, v: Probability) -> Probability:
        return self._first(self.copula._h(self._first(u), self._second(v)))

    def _h_inverse(self, p: Probability, v: Probability) -> Probability:
        return self._first(self.copula._h_inverse(self._first(p), self._second(v)))

    def _first(self, u: Probability) -> Probability:
        return u.flipped() if self.degrees in (90, 180) else u

    def _second(self, v: Probability) -> Probability:
        return v.flipped() if self.degrees in (180, 270) else v
