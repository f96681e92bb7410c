"""The block sampler against plain NUTS on `log_density`, for 10 sites and 12 years.

.venv/bin/python -m benchmarks.extreme_angular_nuts [NUTS_DRAWS]
"""

import sys

import jax
import numpy as np
import pandas as pd

from benchmarks.extreme_angular_geweke import draw_jointly, small_data
from jaxcyl.inference import chains
from jaxcyl.inference.diagnostics import plain_mixing
from jaxcyl.inference.runtime import import_blackjax, one_blas_thread, serial_kernel
from jaxcyl.models import extreme_angular as model
from jaxcyl.models.extreme_angular.data import Data
from jaxcyl.models.extreme_angular.sampler.sweep import sweep
from jaxcyl.models.extreme_angular.sampler.tuning import Tuner, start

COMPARED = ("fields", "coefficients", "covariance", "cos", "sin", "anisotropy", "correlation")


def side_by_side(trace: chains.Trace) -> np.ndarray:
    return np.concatenate([trace[name].reshape(*trace[name].shape[:2], -1) for name in COMPARED], axis=2)


def by_blocks(data: Data, draws: int) -> np.ndarray:
    rng, tuner = np.random.default_rng(1), Tuner(data, fixed=False)
    starts = [start(rng, data) for _ in range(2)]
    sampler = chains.Sampler("blocks", sweep, data, starts, tuner.tuning, None, side_by_side, tuner.adapt, serial=True)
    return side_by_side(chains.run_chains(jax.random.key(1), sampler, model.Sampler(chains=2, draws=draws)).trace)


def by_nuts(data: Data, draws: int) -> np.ndarray:
    blackjax, (first, second) = import_blackjax(), jax.random.split(jax.random.key(2))

    def log_density(params: model.Params) -> jax.Array:
        return model.log_density(params, data)

    @serial_kernel
    def run(position: model.Params) -> tuple[model.Params, jax.Array]:
        warmup = blackjax.window_adaptation(blackjax.nuts, log_density, target_acceptance_rate=0.9)
        (state, parameters), _ = warmup.run(first, position, 400)

        def step(state: tuple, key: jax.Array) -> tuple:
            state, info = blackjax.nuts(log_density, **parameters).step(key, state)
            return state, (state.position, info.is_divergent)

        return jax.lax.scan(step, state, jax.random.split(second, draws))[1]

    with one_blas_thread():
        (layer, process), diverging = jax.device_get(run(model.initial_params(data)))
    print(f"NUTS diverged in {diverging.mean():.1%} of {draws} draws")
    trace = process._asdict() | layer._asdict() | dict(zip(("cos", "sin"), process.coefficients, strict=True))
    return side_by_side({name: trace[name][None] for name in COMPARED})


def main(draws: int) -> None:
    data = draw_jointly(np.random.default_rng(3), small_data("both"))[1]
    ours, theirs = by_blocks(data, draws), by_nuts(data, draws)
    # The block sampler leaves the entries that the model does not use where each chain started.
    moved = np.ptp(ours[0], axis=0) > 0
    ours, theirs = ours[..., moved], theirs[..., moved]
    variances = [each.var(axis=(0, 1)) / plain_mixing(each).ess for each in (ours, theirs)]
    table = pd.DataFrame(
        {
            "z of the means' difference": (ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) / np.sqrt(sum(variances)),
            "ratio of sds": ours.std(axis=(0, 1)) / theirs.std(axis=(0, 1)),
            "ESS of NUTS": plain_mixing(theirs).ess,
        }
    )
    print(table.describe().round(2).to_string())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(int(sys.argv[1]) if sys.argv[1:] else 1200)
