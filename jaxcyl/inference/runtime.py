"""How compiled work meets the machine: precision, cores and progress."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax
import scipy.linalg  # noqa: F401 - loads the BLAS that JAX calls, so that its threads can be limited
from threadpoolctl import ThreadpoolController

from jaxcyl.errors import InputError

Progress = Callable[[str, int, int], None]
"""Called between compiled chunks with a stage's name, the steps done and the steps expected."""


def no_progress(stage: str, done: int, total: int) -> None:
    """Report nothing."""


def require_float64() -> None:
    """Refuse to fit in float32, where the factorisations lose all accuracy."""
    if not jax.enable_x64.value:
        raise InputError(
            "Fitting and prediction need float64. Call jax.config.update('jax_enable_x64', True) at the start of "
            "your program, or set JAX_ENABLE_X64=1. jaxcyl.run_config does this by itself."
        )


def current_platform() -> str:
    """Where new work runs: cpu, gpu or tpu."""
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """On small matrices, more BLAS threads only wait for each other: 4 to 11 times slower on a busy machine."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def spread_over_cores() -> Iterator[Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]]:
    """Give a `map` with one thread per core and one BLAS thread in each."""
    x64, device = jax.enable_x64.value, jax.default_device.value
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()

    def parallel_map(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        def call(item: Any) -> Any:
            # JAX's scoped settings belong to the thread that made them.
            with jax.enable_x64(x64), jax.default_device(device):
                return jax.block_until_ready(function(item))

        return list(pool.map(call, items))

    with one_blas_thread(), ThreadPoolExecutor(cores) as pool:
        yield parallel_map
