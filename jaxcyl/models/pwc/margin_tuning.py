"""A margin's default sampler, tuned so that the user need not."""

from collections.abc import Callable

import numpy as np

from jaxcyl.inference.chains import Sampler, Trace
from jaxcyl.inference.diagnostics import Draws
from jaxcyl.inference.exploration import retuned
from jaxcyl.inference.mixture import Mixture
from jaxcyl.inference.proposal import Proposal
from jaxcyl.inference.runtime import spread_over_cores
from jaxcyl.models.pwc import hyperparameters, margin_sweep
from jaxcyl.models.pwc.hyperparameters import Hyperparameters
from jaxcyl.models.pwc.margin_search import SEARCHES, Explorer
from jaxcyl.models.pwc.margin_sweep import Target, Tuning
from jaxcyl.models.pwc.windings import Modes
from jaxcyl.spatial.mesh import Points

# Until the chains prove slow, the choice among known modes is trusted with most of the work.
_WINDING_SHARE = 0.3


def margin_sampler(
    name: str,
    rng: np.random.Generator,
    target: Target,
    points: Points,
    chains: int,
    monitor: Callable[[Trace], Draws],
    held: Hyperparameters | None = None,
) -> Sampler:
    """A tuned sampler with dispersed starts; with `held`, one that keeps the hyperparameters there."""
    explorer = Explorer(rng, target.geometry, target.margin, int(target.moves.limit), points)
    if held:
        positions = np.tile(hyperparameters.pack(held, target.margin), (chains, 1))
        found = explorer.search(positions[:1], explorer.unwrapped)
        unused = Mixture.of(np.ones(1), positions[:1], np.eye(positions.shape[1])[None])
        proposal = Proposal.uncorrected(unused, explorer.bounds)
    else:
        with spread_over_cores() as parallel_map:
            sample, found = explorer.explore(parallel_map)
        proposal = sample.proposal(explorer.bounds)
        positions = np.array(
            [explorer.pulled_in(start, sample, found) for start in proposal.dispersed_starts(rng, chains)]
        )

    def retune(trace: Trace) -> Tuning:
        nonlocal proposal, found
        visited = np.unique(np.concatenate(trace["windings"]), axis=0)
        found = explorer.search(
            rng.choice(np.concatenate(trace["position"]), 2 * SEARCHES), np.concatenate([found, visited])
        )
        if not held:
            with spread_over_cores() as parallel_map:
                proposal = retuned(rng, explorer.on_all_cores(parallel_map, found), proposal, trace)
        return Tuning(proposal, Modes.of(found), winding_share=1.0, held=held is not None)

    starts = [
        margin_sweep.start(target, position, found[chain % len(found)]) for chain, position in enumerate(positions)
    ]
    return Sampler(
        name,
        margin_sweep.sweep,
        target,
        starts,
        Tuning(proposal, Modes.of(found), _WINDING_SHARE, held is not None),
        retune,
        monitor,
        serial=True,
    )
