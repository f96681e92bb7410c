"""The contract of every bivariate copula."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxcyl.arrays import Key
from jaxcyl.copulas.probability import Probability, Values


class Copula(eqx.Module):
    """A bivariate copula. Parameters and arguments broadcast against each other."""

    def log_prob(self, u: ArrayLike, v: ArrayLike) -> Values:
        """log c(u, v)."""
        return self._log_prob(*self._points(Probability.of, u, v))

    def h(self, u: ArrayLike, v: ArrayLike) -> Values:
        """P(U <= u | V = v)."""
        return self._h(*self._points(Probability.of, u, v)).lower

    def h_inverse(self, p: ArrayLike, v: ArrayLike) -> Values:
        """The u at which h(u, v) = p."""
        return self._h_inverse(*self._points(Probability.of, p, v)).lower

    def log_prob_scores(self, x: ArrayLike, y: ArrayLike) -> Values:
        """log c(Φ(x), Φ(y)), accurate where Φ would round to 1."""
        return self._log_prob(*self._points(Probability.from_score, x, y))

    def sample_scores(self, key: Key, sample_shape: tuple[int, ...] = ()) -> tuple[Values, Values]:
        """Draws of (Φ⁻¹(U), Φ⁻¹(V)), of shape `sample_shape + batch_shape`."""
        innovation, y = jax.random.normal(key, (2, *sample_shape, *self.batch_shape))
        return self._h_inverse(*self._points(Probability.from_score, innovation, y)).score, y

    def sample(self, key: Key, sample_shape: tuple[int, ...] = ()) -> tuple[Values, Values]:
        """Draws of (U, V), of shape `sample_shape + batch_shape`."""
        x, y = self.sample_scores(key, sample_shape)
        return Probability.from_score(x).lower, Probability.from_score(y).lower

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The broadcast shape of the parameters."""
        return jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(self)))

    @property
    @abc.abstractmethod
    def tau(self) -> Values:
        """Kendall's tau."""

    @abc.abstractmethod
    def _log_prob(self, u: Probability, v: Probability) -> Values: ...

    @abc.abstractmethod
    def _h(self, u: Probability, v: Probability) -> Probability: ...

    @abc.abstractmethod
    def _h_inverse(self, p: Probability, v: Probability) -> Probability: ...

    def _points(
        self, convert: Callable[[Values], Probability], first: ArrayLike, second: ArrayLike
    ) -> tuple[Probability, Probability]:
        shape = jnp.broadcast_shapes(self.batch_shape, jnp.shape(first), jnp.shape(second))
        return convert(jnp.broadcast_to(as_float(first), shape)), convert(jnp.broadcast_to(as_float(second), shape))


def as_float(values: ArrayLike) -> Values:
    """A floating-point array that keeps the precision it came in."""
    return jnp.asarray(values) * 1.0


def require(parameter: Values, holds: Callable[[np.ndarray], np.ndarray], rule: str) -> None:
    """Refuse a parameter outside its range. Under jit its value is unknown, and a bad one gives NaN."""
    if not isinstance(parameter, jax.core.Tracer) and not np.all(holds(np.asarray(parameter))):
        raise ValueError(f"{rule}, but got {parameter}.")
