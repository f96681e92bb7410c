"""The values as default priors and starting points see them. The likelihood takes them as they are."""

import numpy as np
from jaxtyping import Bool, Float

Cells = Float[np.ndarray, "sites years"]
_CENTRAL, _FENCE_IN_WIDTHS = (0.05, 0.95), 2.0


def winsorised(values: Cells, observed: Bool[np.ndarray, "sites years"]) -> Cells:
    """Values far from their station's median are pulled in, since from a shape of 0.5 the variance is infinite.

    The fences leave all but about one Gumbel value in 70,000 as it is.
    """
    medians = np.ma.median(np.ma.masked_array(values, ~observed), axis=1, keepdims=True).filled(0)
    low, high = np.quantile((values - medians)[observed], _CENTRAL)
    margin = _FENCE_IN_WIDTHS * (high - low)
    return np.clip(values, medians + low - margin, medians + high + margin) if margin > 0 else values
