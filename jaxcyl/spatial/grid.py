"""Regular grids over a set of sites."""

import numpy as np

from jaxcyl.spatial.mesh import Points


def grid_over(sites: Points, cells: int) -> Points:
    """The centres of square cells that cover the sites' bounding box, `cells` along its longer side."""
    low, high = sites.min(axis=0), sites.max(axis=0)
    side = (high - low).max() / cells
    counts = np.maximum(1, np.ceil((high - low) / side - 1e-9)).astype(int)
    axes = [
        middle + side * (np.arange(count) - (count - 1) / 2)
        for middle, count in zip((low + high) / 2, counts, strict=True)
    ]
    return np.column_stack([axis.ravel() for axis in np.meshgrid(*axes)])
