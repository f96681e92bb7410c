from functools import partial

import jax
import pytest


@pytest.fixture(scope="session")
def quick():
    """`jax.jit` without the code generator's optimisations, which on a few points cost more than they save."""
    options = {"xla_backend_optimization_level": 0}
    if jax.__version__.startswith("0.10."):
        options["xla_cpu_use_fusion_emitters"] = False
    return partial(jax.jit, compiler_options=options)
