"""The joint sampler, started and preconditioned from a short two-stage fit."""

from collections.abc import Callable, Mapping

import jax
import numpy as np

from jaxcyl.inference import hamiltonian
from jaxcyl.inference.chains import Sampler, Trace
from jaxcyl.inference.diagnostics import Draws
from jaxcyl.inference.mixture import Mixture
from jaxcyl.inference.proposal import Proposal
from jaxcyl.models.pwc import joint_margin, joint_sweep
from jaxcyl.models.pwc.data import Dependence
from jaxcyl.models.pwc.hyperparameters import NUGGET

_FIRST_STEP, _LONGEST_STEP = 0.1, 0.5
# Given the fields, nuggets and copula are more certain than they are overall.
_GIVEN_FIELDS = 0.6


def part_of(trace: Trace, name: str) -> Trace:
    """What the joint trace holds of a margin, or of `dependence`."""
    return {key.removeprefix(f"{name}."): draws for key, draws in trace.items() if key.startswith(f"{name}.")}


def joint_sampler(
    margins: Mapping[str, Sampler],
    pilot: Mapping[str, Trace],
    dependence: Dependence,
    monitor: Callable[[Trace], Draws],
) -> Sampler:
    """`margins` are stage one's samplers, and `pilot` has their draws and those of `dependence`."""
    target = joint_sweep.Target(margins["direction"].data, margins["value"].data, dependence)

    def start(chain: int) -> joint_sweep.State:
        last = {name: {key: draws[chain, -1] for key, draws in trace.items()} for name, trace in pilot.items()}
        direction, value = (
            joint_margin.State(own["position"], own["windings"].astype(int), own["coefficients"], own["field"])
            for own in map(last.__getitem__, margins)
        )
        return joint_sweep.State(direction, value, last["dependence"]["position"])

    tuner = _Tuner(margins, dependence, {name: trace["position"] for name, trace in pilot.items()})
    starts = [start(chain) for chain in range(len(pilot["dependence"]["position"]))]
    return Sampler("joint", joint_sweep.sweep, target, starts, tuner.tuning(), tuner.retune, monitor, tuner.adapt, True)


class _Tuner:
    """Steers the step size, and fits proposals to where the chains have been."""

    def __init__(self, margins: Mapping[str, Sampler], dependence: Dependence, visited: dict[str, np.ndarray]) -> None:
        self._margins, self._bounds, self._visited = margins, dependence.bounds, visited
        self._step_size, self._warmup = _FIRST_STEP, list[Trace]()

    def tuning(self) -> joint_sweep.Tuning:
        mixtures = {}
        for name, positions in self._visited.items():
            points = np.concatenate(positions)
            mixtures[name] = Mixture.fit(points, np.full(len(points), 1 / len(points)))
        stacked = []
        for name, own in self._margins.items():
            learned = Proposal.uncorrected(mixtures[name], own.tuning.proposal.bounds)
            stacked.append(jax.tree.map(lambda *leaves: np.stack(leaves), own.tuning.proposal, learned))
        log_nuggets = np.array([self._visited[name][..., NUGGET].ravel() for name in self._margins])
        covariance = np.cov(log_nuggets, np.concatenate(self._visited["dependence"]).T)
        return joint_sweep.Tuning(
            direction=stacked[0],
            value=stacked[1],
            dependence=Proposal.uncorrected(mixtures["dependence"], self._bounds),
            modes=self._margins["direction"].tuning.modes,
            log_nuggets=log_nuggets.mean(axis=1),
            root=_GIVEN_FIELDS * np.linalg.cholesky(covariance + 1e-6 * np.eye(len(covariance))),
            step_size=np.asarray(self._step_size),
        )

    def adapt(self, chunk: Trace, done: int, total: int) -> joint_sweep.Tuning:
        self._warmup.append({name: part_of(chunk, name)["position"] for name in self._visited})
        # The first chunks are still on their way from the two-stage fit.
        if len(recent := self._warmup[len(self._warmup) // 4 :]) >= 3:
            self._visited = {name: np.concatenate([part[name] for part in recent], axis=1) for name in self._visited}
        self._steer(chunk, gain=2 if 2 * done < total else 1)
        return self.tuning()

    def retune(self, trace: Trace) -> joint_sweep.Tuning:
        self._visited = {name: part_of(trace, name)["position"] for name in self._visited}
        self._steer(trace, gain=1)
        return self.tuning()

    def _steer(self, trace: Trace, gain: float) -> None:
        excess = trace["acceptance_rate"].mean() - hamiltonian.ACCEPTANCE
        self._step_size = min(self._step_size * float(np.exp(gain * excess)), _LONGEST_STEP)
