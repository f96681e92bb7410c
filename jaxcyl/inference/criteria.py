"""Information criteria on the deviance scale: lower is better."""

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp


def information_criteria(
    pointwise: Float[np.ndarray, "draws observations"], at_mean: Float[np.ndarray, " observations"]
) -> dict[str, float]:
    """DIC and WAIC with their effective numbers of parameters.

    `pointwise` is the log-likelihood at each draw, and `at_mean` that at the posterior mean.
    p_WAIC is the sum of the pointwise variances, with no factor 2 (Gelman et al., 2013).
    """
    mean_deviance = -2 * pointwise.sum(axis=1).mean()
    p_dic = mean_deviance + 2 * at_mean.sum()
    p_waic = pointwise.var(axis=0, ddof=1).sum()
    lppd = np.sum(logsumexp(pointwise, axis=0) - np.log(len(pointwise)))
    criteria = {"dic": mean_deviance + p_dic, "p_dic": p_dic, "waic": -2 * (lppd - p_waic), "p_waic": p_waic}
    return {name: float(value) for name, value in criteria.items()}
