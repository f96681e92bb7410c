"""NumPyro distributions."""

from jaxcyl.distributions.wrapped_normal import WrappedNormal

__all__ = ["WrappedNormal"]
