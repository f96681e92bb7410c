"""The spline terms of formulas. Their knots are learned from the fitted rows and kept for new ones."""

from typing import Any

import numpy as np
from formulaic.transforms import basis_spline
from formulaic.utils.stateful_transforms import stateful_transform
from jaxtyping import Float
from scipy.interpolate import CubicSpline
from scipy.linalg import eigh

DEFAULT_DF = 6


@stateful_transform
def bs(x: Any, df: int = DEFAULT_DF, _state: Any = None) -> Any:
    """Cubic B-splines, constant beyond the fitted range."""
    return basis_spline(x, df=df, extrapolation="clip", _state=_state)


@stateful_transform
def s(x: Any, df: int = DEFAULT_DF, _state: Any = None) -> dict[int, Float[np.ndarray, " rows"]]:
    """A natural cubic spline as a line and ever rougher wiggles, uncorrelated over the fitted rows.

    The wiggles shrink so that each has the same ∫f''². Independent normal slopes on them are therefore
    the prior of a smoothing spline (Demmler and Reinsch, 1975).
    """
    x = np.asarray(x, dtype=float)
    if not _state:
        places = np.unique(x[np.isfinite(x)])
        if len(places) <= df:
            raise ValueError(f"a spline with df={df} needs more than {df} different values, not {len(places)}")
        _state["low"], _state["width"] = places[0], np.ptp(places)
        _state["knots"] = (np.quantile(places, np.linspace(0, 1, df + 1)) - places[0]) / np.ptp(places)
        _state["at_knots"] = _shapes(_state["knots"], (x[np.isfinite(x)] - places[0]) / np.ptp(places))
    columns = _natural(_state["knots"], _state["at_knots"], (x - _state["low"]) / _state["width"])
    return dict(enumerate(columns.T, start=1))


def _shapes(knots: Float[np.ndarray, " knots"], x: Float[np.ndarray, " rows"]) -> Float[np.ndarray, "knots df"]:
    cardinal = np.eye(len(knots))
    basis, curvature = _natural(knots, cardinal, x), CubicSpline(knots, cardinal, bc_type="natural")(knots, 2)
    # The second derivative is piecewise linear, so its square integrates exactly.
    gaps = np.diff(knots)
    weights = np.diag(np.append(gaps, 0) + np.append(0, gaps)) / 3 + (np.diag(gaps, 1) + np.diag(gaps, -1)) / 6
    roughness, shapes = eigh(curvature.T @ weights @ curvature, basis.T @ basis / len(x))
    # A fixed sign lets a saved fit rebuild the same terms with any LAPACK.
    wiggles = shapes[:, 2:] * np.where(shapes[-1, 2:] < 0, -1, 1) * np.sqrt(roughness[2] / roughness[2:])
    return np.column_stack([(knots - x.mean()) / x.std(), wiggles])


def _natural(
    knots: Float[np.ndarray, " knots"], at_knots: Float[np.ndarray, "knots k"], x: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, "rows k"]:
    """Straight beyond the end knots."""
    spline, inside = CubicSpline(knots, at_knots, bc_type="natural"), np.clip(x, knots[0], knots[-1])
    return spline(inside) + (x - inside)[:, None] * spline(inside, 1)
