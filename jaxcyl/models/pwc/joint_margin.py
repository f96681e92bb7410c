"""A margin's moves within the joint sampler.

Given the other margin's nuggets, this one's are nearly normal with a known mean and spread at each site: exactly so for
the Gaussian copula. Stage one's moves apply to that working model, with coefficients and field integrated out. What it
misses of the copula enters their acceptance, while the noise that would draw coefficients and field stays fixed.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcyl.arrays import AnyArray, Key
from jaxcyl.copulas import Copula
from jaxcyl.copulas.probability import choose
from jaxcyl.distributions.angles import TURN
from jaxcyl.inference.adaptive_metropolis import acceptance_probability
from jaxcyl.inference.metropolis import Point, metropolis_move
from jaxcyl.inference.noise import to_category, to_uniform
from jaxcyl.inference.proposal import Proposal
from jaxcyl.models.pwc import hyperparameters, integrated, margin_sweep, windings
from jaxcyl.models.pwc.data import Margin
from jaxcyl.models.pwc.integrated import Covariance, Latent, Products
from jaxcyl.models.pwc.margin_sweep import Target
from jaxcyl.models.pwc.windings import Modes, Windings

Scores = Float[Array, " sites"]

_NARROWEST = 0.01


class State(NamedTuple):
    position: Float[AnyArray, " d"]
    turns: Windings
    coefficients: Float[AnyArray, " columns"]
    field: Float[AnyArray, " nodes"]

    def nugget_sd(self, margin: Margin) -> Float[Array, ""]:
        return jnp.exp(hyperparameters.unpack(self.position, margin).log_nugget / 2)

    def mean(self, target: Target) -> Float[Array, " sites"]:
        return target.margin.design @ self.coefficients + target.geometry.basis.evaluate(self.field)

    def scores(self, target: Target) -> Scores:
        """The nuggets over their standard deviation."""
        margin = target.margin
        return margin.observed * (margin.response + TURN * self.turns - self.mean(target)) / self.nugget_sd(margin)


class Given(NamedTuple):
    """The other margin's scores, and the copula with this margin first."""

    copula: Copula
    scores: Scores
    paired: Bool[Array, " sites"]

    def log_copula(self, own: Float[Array, "*options sites"]) -> Float[Array, "*options sites"]:
        return jnp.where(self.paired, self.copula.log_prob_scores(own, self.scores), 0)


class _Working(NamedTuple):
    """The normal with the same 16% and 84% quantiles as this margin's scores have, given the other's."""

    given: Given
    centre: Scores
    spread: Scores

    @classmethod
    def of(cls, given: Given) -> "_Working":
        low, high = given.copula.h_inverse_scores(np.array([[-1.0], [1.0]]), given.scores)
        usable = given.paired & jnp.isfinite(high - low)
        spread = jnp.maximum((high - low) / 2, _NARROWEST)
        return cls(given, jnp.where(usable, (low + high) / 2, 0), jnp.where(usable, spread, 1))

    def margin(self, margin: Margin, nugget_sd: Float[Array, ""]) -> Margin:
        return replace(margin, response=margin.response - nugget_sd * self.centre, weights=self.spread**-2)

    def log_correction(self, scores: Scores) -> Float[Array, ""]:
        missed = (((scores - self.centre) / self.spread) ** 2 - scores**2) / 2
        return jnp.sum(self.given.log_copula(scores) + missed)


def move(
    keys: Key,
    noise: list[Array],
    state: State,
    given: Given,
    proposals: Proposal,
    modes: Modes | None,
    target: Target,
) -> tuple[State, Float[Array, ""]]:
    """The windings, if `modes` are known; a Metropolis move for each of the stacked proposals; a Gibbs step for ξ²."""
    for_positions, for_modes, for_xi, *for_windings = noise
    (geometry, margin, moves), working = target, _Working.of(given)
    hyper, sd = hyperparameters.unpack(state.position, margin), state.nugget_sd(margin)
    here = target._replace(margin=working.margin(margin, sd))
    covariance = integrated.factor_covariance(geometry, here.margin, hyper)
    white = integrated.white_of(geometry, hyper, covariance, state.field)

    def latent(position: Array, known: Products, option: Array) -> Latent:
        log_xi2 = hyperparameters.unpack(position, margin).log_xi2
        return Latent.given(margin, known.of_responses(margin, option[None]), log_xi2)

    def realised(position: Array, turns: Windings, covariance: Covariance, latent: Latent) -> tuple[State, Array]:
        coefficients, white = latent.at(fixed_noise)
        there = State(position, turns, coefficients[:, 0], integrated.field_of(geometry, covariance, white)[:, 0])
        return there, working.log_correction(there.scores(target))

    if modes is None:
        known = margin_sweep.unwrapped_products(geometry, here.margin, covariance, state.turns[:, None])
    else:
        for_sites, *for_region, for_decision = map(to_uniform, for_windings)
        turns = windings.draw_given_mean(for_sites, margin, moves.limit, state.mean(target), sd, given.log_copula)
        state = state._replace(turns=turns)
        known, redrawn, after = margin_sweep.move_region(for_region, turns, state.position, covariance, modes, here)
    first = jnp.zeros((), int)
    fixed_noise = latent(state.position, known, first).noise_behind(state.coefficients[:, None], white)
    correction = working.log_correction(state.scores(target))
    if modes is not None:
        moved, moved_correction = realised(state.position, redrawn, covariance, latent(state.position, after, first))
        accepted = for_decision < acceptance_probability(moved_correction - correction)
        state, correction, known = choose(accepted, (moved, moved_correction, after), (state, correction, known))
    alternatives, allowed = modes.alternatives(state.turns) if modes else (state.turns[:, None], jnp.ones(1, bool))

    def step(point: Point, chance: tuple[Key, Array, Array, Proposal]) -> tuple[Point, Array]:
        key, for_position, for_mode, proposal = chance

        def evaluate(position: Array) -> Point:
            hyper = hyperparameters.unpack(position, margin)
            own = working.margin(margin, jnp.exp(hyper.log_nugget / 2))
            covariance = integrated.factor_covariance(geometry, own, hyper)
            known = margin_sweep.unwrapped_products(geometry, own, covariance, alternatives)
            log_density, each = margin_sweep.summed_over_windings(position, own, covariance, known, allowed)
            chosen, _ = to_category(to_uniform(for_mode), each)
            there, correction = realised(position, alternatives[:, chosen], covariance, latent(position, known, chosen))
            return Point(position, log_density + correction, there)

        return metropolis_move(key, for_position, point, evaluate, proposal)

    log_density, _ = margin_sweep.summed_over_windings(state.position, margin, covariance, known, allowed)
    start = Point(state.position, log_density + correction, state)
    end, accepted = lax.scan(step, start, (keys, for_positions, for_modes, proposals))
    state = end.work
    if margin.has_slopes:
        log_xi2 = margin.prior.coefficients.xi2.draw_given(for_xi, state.coefficients[1:])
        state = state._replace(position=state.position.at[hyperparameters.XI2].set(log_xi2))
    return state, jnp.mean(accepted, dtype=float)
