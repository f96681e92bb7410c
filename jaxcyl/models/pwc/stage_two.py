"""Stage two: copulas for one set of margins."""

from functools import partial

import numpy as np
from jaxtyping import Bool, Float

from jaxcyl.arrays import Key, numpy_generator
from jaxcyl.inference.chains import Samples, run_chains
from jaxcyl.inference.runtime import Progress
from jaxcyl.models.pwc.curves import Curves
from jaxcyl.models.pwc.data import Dependence
from jaxcyl.models.pwc.dependence_sampler import Target, dependence_sampler
from jaxcyl.models.pwc.laplace import approximate_dependence
from jaxcyl.models.pwc.layout import Layout
from jaxcyl.models.pwc.link import Link
from jaxcyl.models.pwc.paper_dependence import paper_dependence_sampler
from jaxcyl.models.pwc.posterior import monitor_of, name_dependence
from jaxcyl.models.pwc.priors import CoefficientPrior
from jaxcyl.models.pwc.residuals import Residuals
from jaxcyl.models.pwc.settings import Sampler


def dependence_of(layout: Layout) -> Dependence:
    prior = layout.settings.priors.dependence
    coefficients = CoefficientPrior.of(prior, prior.intercept_mean)
    return Dependence(layout.link, layout.terms_of("dependence"), coefficients, np.asarray(prior.slope_limit, float))


class StageTwo:
    """The margins' residuals, with each copula's curves made once. A layout names the copula and its formula."""

    def __init__(self, residuals: Residuals, paired: Bool[np.ndarray, " sites"]) -> None:
        self.residuals, self.paired, self._curves = residuals, paired, dict[Link, Curves]()

    def sample(self, key: Key, name: str, layout: Layout, settings: Sampler, progress: Progress) -> Samples | None:
        """None for the independence copula, which has nothing to estimate."""
        if layout.link.family == "independence":
            return None
        progress(name, 0, 1 if settings.method == "laplace" else settings.warmup + settings.kept)
        rng, target = numpy_generator(key), self._target(layout)
        if settings.method == "laplace":
            samples = approximate_dependence(rng, target, (settings.chains, settings.kept))
            progress(name, 1, 1)
            return samples
        make = paper_dependence_sampler if settings.method == "paper" else dependence_sampler
        sampler = make(name, rng, target, settings.chains, monitor_of(partial(name_dependence, layout=layout)))
        return run_chains(key, sampler, settings, progress)

    def pointwise(self, layout: Layout, samples: Samples | None) -> Float[np.ndarray, "draws_and_mean sites"]:
        """The log of the copula's factor at each draw, and last at their mean."""
        if samples is None:
            return np.zeros((1, len(self.paired)))
        draws = np.concatenate(samples.trace["position"])
        return self._target(layout).pointwise(np.vstack([draws, draws.mean(axis=0)]))

    def _target(self, layout: Layout) -> Target:
        if layout.link not in self._curves:
            self._curves[layout.link] = Curves.of(layout.link, self.residuals, self.paired)
        return Target.of(dependence_of(layout), self._curves[layout.link])
