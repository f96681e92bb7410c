"""NumPyro distributions."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxcyl.distributions.gev import GEV
    from jaxcyl.distributions.projected_normal import ProjectedNormal
    from jaxcyl.distributions.skew_t import SkewT
    from jaxcyl.distributions.wrapped_normal import WrappedNormal

__all__ = ["GEV", "ProjectedNormal", "SkewT", "WrappedNormal"]

# Importing NumPyro takes a second, which users of the plain functions beside these should not wait for.
_LAZY = {"GEV": "gev", "ProjectedNormal": "projected_normal", "SkewT": "skew_t", "WrappedNormal": "wrapped_normal"}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return __all__
