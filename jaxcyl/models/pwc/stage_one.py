"""Stage one: each margin's posterior on its own, by the method asked for."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import xarray as xr

from jaxcyl.arrays import Key, numpy_generator
from jaxcyl.inference import chains
from jaxcyl.inference.runtime import Progress, side_by_side
from jaxcyl.models.pwc.data import Data
from jaxcyl.models.pwc.laplace import approximate_margin
from jaxcyl.models.pwc.layout import Layout
from jaxcyl.models.pwc.margin_sweep import Target
from jaxcyl.models.pwc.margin_tuning import margin_sampler
from jaxcyl.models.pwc.paper_margin import paper_margin_sampler
from jaxcyl.models.pwc.posterior import mean_hyperparameters_of, monitor_of, name_margin
from jaxcyl.models.pwc.settings import Sampler
from jaxcyl.models.pwc.windings import WindingMoves, needed_limit


class Stage(NamedTuple):
    samples: chains.Samples
    sampler: chains.Sampler | None
    """What drew them, if it was Markov chains."""


def winding_limit(layout: Layout, data: Data) -> int:
    return layout.settings.windings or needed_limit(data.direction)


def fit_margins(
    keys: Mapping[str, Key],
    layout: Layout,
    data: Data,
    settings: Sampler,
    held_at: xr.Dataset | None,
    progress: Progress,
) -> dict[str, Stage]:
    """With `held_at`, a posterior, the hyperparameters stay at its mean."""

    def fit_margin(name: str, progress: Progress) -> Stage:
        margin, rng, geometry = data.margins[name], numpy_generator(keys[name]), data.geometry
        limit = winding_limit(layout, data) if name == "direction" else 0
        held = None if held_at is None else mean_hyperparameters_of(name, held_at, layout)
        if settings.method == "laplace":
            progress(name, 0, 1)
            shape = settings.chains, settings.kept
            samples = approximate_margin(rng, geometry, margin, limit, layout.points, shape, held)
            progress(name, 1, 1)
            return Stage(samples, None)
        progress(name, 0, settings.warmup + settings.kept)
        naming = partial(name_margin, name, centre=margin.centre, layout=layout)
        monitor = monitor_of(naming, only=(f"{name}_intercept", f"{name}_slope") if held else None)
        if settings.method == "paper" and held is None:
            sampler = paper_margin_sampler(name, rng, geometry, margin, limit, settings.chains, monitor)
        else:
            target = Target(geometry, margin, WindingMoves.plan(rng, layout.points, margin, limit))
            sampler = margin_sampler(name, rng, target, layout.points, settings.chains, monitor, held)
        return Stage(chains.run_chains(keys[name], sampler, settings, progress), sampler)

    stages = side_by_side([partial(fit_margin, name) for name in data.margins], progress)
    return dict(zip(data.margins, stages, strict=True))
