"""The Matérn field of smoothness 1 as a Gaussian Markov random field (Lindgren, Rue and Lindström, 2011)."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float

from jaxcyl.arrays import AnyArray, Key
from jaxcyl.spatial import cholesky
from jaxcyl.spatial.fem import adjacency, mass_and_stiffness
from jaxcyl.spatial.mesh import Mesh
from jaxcyl.spatial.symbolic import Plan, analyse

Scalar = Float[Array, ""]
AtNodes = Float[Array, " nodes"]


class Spde(eqx.Module):
    """The precision Q = τ² K C⁻¹ K with K = diag(κ²) C + G, for κ given at the nodes.

    Where κ varies slowly the field has range √8 / κ and variance 1 / (4π κ² τ²).
    """

    mass: Float[AnyArray, " nodes"]
    operator_plan: Plan
    operator_stiffness: Float[AnyArray, " operator_entries"]
    plan: Plan
    """The plan for Q, and for Q + A'WA with any basis A and diagonal W."""
    stiffness: Float[AnyArray, " entries"]
    squared_stiffness: Float[AnyArray, " entries"]

    def precision(self, log_tau: Scalar, log_kappa: AtNodes) -> Float[Array, " entries"]:
        """The values of Q in the order of `plan`."""
        rows, columns = self.plan.rows, self.plan.columns
        kappa2 = jnp.exp(2 * log_kappa)
        diagonal = jnp.where(rows == columns, (kappa2**2 * self.mass)[rows], 0)
        mixed = (kappa2[rows] + kappa2[columns]) * self.stiffness
        return jnp.exp(2 * log_tau) * (diagonal + mixed + self.squared_stiffness)

    def log_determinant(self, log_tau: Scalar, log_kappa: AtNodes) -> Scalar:
        """log det Q, from the factor of the sparser K."""
        operator = cholesky.factorise(self.operator_plan, self._operator(log_kappa))
        return 2 * (len(self.mass) * log_tau + operator.log_determinant()) - jnp.sum(jnp.log(self.mass))

    def log_prob(self, field: AtNodes, log_tau: Scalar, log_kappa: AtNodes) -> Scalar:
        """The log-density of N(0, Q⁻¹)."""
        rows, columns = self.operator_plan.rows, self.operator_plan.columns
        field, values = jnp.asarray(field), self._operator(log_kappa)
        forcing = jnp.zeros_like(field).at[rows].add(values * field[columns])
        forcing = forcing.at[columns].add(jnp.where(rows == columns, 0, values) * field[rows])
        energy = jnp.exp(2 * log_tau) * jnp.sum(forcing**2 / self.mass)
        return (self.log_determinant(log_tau, log_kappa) - energy - len(field) * np.log(2 * np.pi).item()) / 2

    def sample(self, key: Key, log_tau: Scalar, log_kappa: AtNodes) -> AtNodes:
        """One draw from N(0, Q⁻¹), as K⁻¹ C^½ z / τ."""
        operator = cholesky.factorise(self.operator_plan, self._operator(log_kappa))
        forcing = jnp.sqrt(self.mass) * jax.random.normal(key, self.mass.shape)
        return cholesky.solve(self.operator_plan, operator, forcing) * jnp.exp(-log_tau)

    def _operator(self, log_kappa: AtNodes) -> Float[Array, " operator_entries"]:
        rows, columns = self.operator_plan.rows, self.operator_plan.columns
        return self.operator_stiffness + jnp.where(rows == columns, (jnp.exp(2 * log_kappa) * self.mass)[rows], 0)


def build_spde(mesh: Mesh) -> Spde:
    """Assemble the finite-element matrices and analyse both patterns."""
    mass, stiffness = mass_and_stiffness(mesh)
    neighbours = adjacency(mesh)
    operator_plan, plan = analyse(neighbours, mesh.nodes), analyse(neighbours @ neighbours, mesh.nodes)
    return Spde(
        mass=mass,
        operator_plan=operator_plan,
        operator_stiffness=operator_plan.values_of(stiffness),
        plan=plan,
        stiffness=plan.values_of(stiffness),
        squared_stiffness=plan.values_of(stiffness @ sp.diags_array(1 / mass) @ stiffness),
    )
