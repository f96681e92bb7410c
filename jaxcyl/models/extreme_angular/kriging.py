"""Algorithm 1 of Tamagny and Ribatet (2025): from one posterior draw to the processes at new places."""

from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcyl.arrays import AnyArray
from jaxcyl.inference.runtime import serial_kernel
from jaxcyl.models.extreme_angular import posterior
from jaxcyl.models.extreme_angular.density import gev_terms
from jaxcyl.models.extreme_angular.layout import Layout
from jaxcyl.models.extreme_angular.sites import Placed, field_designs
from jaxcyl.models.extreme_angular.terms import FIELDS, MEANS, Term
from jaxcyl.spatial.covariance import JITTER, Correlation, cholesky, one_of, whiten

Arrays = dict[str, AnyArray]


class Places(NamedTuple):
    distances: Float[AnyArray, "sites places"]
    station: Int[AnyArray, " places"]
    designs: Arrays
    """Under `fields`, `cos` and `sin`, for the layers that there are."""

    @classmethod
    def of(cls, layout: Layout, placed: Placed, chosen: Int[np.ndarray, " places"]) -> Self:
        designs = _by_layer({name: design[chosen] for name, design in placed.designs.items()})
        return cls(layout.distances_to(placed.coordinates[chosen]), placed.station[chosen], designs)


class Network(eqx.Module):
    """What all draws share."""

    distances: Float[AnyArray, "sites sites"]
    designs: Arrays
    has_fields: Bool[AnyArray, " sites"]
    has_directions: Bool[AnyArray, " sites"]
    correlations: tuple[Correlation, ...] = eqx.field(static=True)
    """Of location, scale, shape and direction."""
    terms: tuple[tuple[Term, ...], ...] = eqx.field(static=True)
    log_scale: bool = eqx.field(static=True)


def network_and_draws(layout: Layout, group: xr.Dataset) -> tuple[Network, Arrays]:
    """The draws all have one leading axis."""
    draws: dict[str, np.ndarray] = {}
    has_fields, has_directions = np.zeros((2, len(layout.names)), bool)
    if layout.columns.value:
        fields = np.stack([posterior.flat(group, layout.prefix(name)) for name in FIELDS], axis=1)
        coefficients = field_designs({name: posterior.coefficients_of(group, layout, name) for name in FIELDS})
        draws |= {"fields": np.nan_to_num(fields), "coefficients": coefficients.swapaxes(0, 1)}
        draws["covariance"], has_fields = posterior.covariances_of(group, layout), np.isfinite(fields[0, 0])
    if layout.columns.direction:
        vectors = np.stack([posterior.flat(group, f"{name}_latent") for name in MEANS], axis=2)
        draws |= {name: posterior.coefficients_of(group, layout, name) for name in MEANS}
        draws |= {"vectors": np.nan_to_num(vectors), "correlation": posterior.position_of(group, layout, "direction")}
        draws["cross_covariance"] = posterior.cross_covariance_of(group)
        has_directions = np.isfinite(vectors[0]).any(axis=(1, 2))
    correlations = tuple(map(layout.correlation, (*FIELDS, "direction")))
    designs, terms = _by_layer(layout.standardised(layout.covariates)), tuple(layout.terms.values())
    return Network(layout.distances, designs, has_fields, has_directions, correlations, terms, layout.log_scale), draws


def draw_fields(
    draw: Arrays, network: Network, places: Places, scatter: Callable[[Array, Array], Float[Array, " places"]]
) -> Float[Array, "3 places"]:
    """`scatter` turns a field's index and its whitened correlations with the stations into kriging errors."""
    active, same = network.has_fields, _same_site(network, places)

    def of_field(index: Array) -> Float[Array, " places"]:
        covariance, coefficients = draw["covariance"][index], draw["coefficients"][index]
        factor = cholesky(one_of(network.correlations[:3], index, "matrix", covariance[1:], network.distances, active))
        across = one_of(network.correlations[:3], index, "between", covariance[1:], places.distances, same)
        residual = draw["fields"][index] - network.designs["fields"][index] @ coefficients
        white = whiten(factor, jnp.column_stack([across, residual]) * active[:, None])
        error = jnp.exp(covariance[0] / 2) * scatter(index, white[:, :-1])
        return places.designs["fields"][index] @ coefficients + white[:, -1] @ white[:, :-1] + error

    fields = lax.map(of_field, jnp.arange(3))
    return fields if network.log_scale else fields.at[1].set(abs(fields[1]))


def angular_means(draw: Arrays, network: Network, designs: Arrays, fields: Array | None) -> Float[Array, "2 places"]:
    means, active = [], network.has_directions[:, None]
    for name, terms in zip(MEANS, network.terms, strict=True):
        design = designs[name]
        if terms:
            assert fields is not None
            centre = jnp.mean(gev_terms(terms, draw["fields"], network.log_scale), axis=0, keepdims=True, where=active)
            design = jnp.hstack([design, gev_terms(terms, fields, network.log_scale) - centre])
        means.append(design @ draw[name])
    return jnp.stack(means)


def krige_vectors(
    draw: Arrays, network: Network, places: Places
) -> tuple[Float[Array, "places 2 years"], Float[Array, "sites places"]]:
    """What each year's latent vectors add to the mean at the places, and the whitened correlations."""
    correlation, active = network.correlations[3], network.has_directions
    factor = cholesky(correlation.matrix(draw["correlation"], network.distances, active))
    across = correlation.between(draw["correlation"], places.distances, _same_site(network, places))
    residuals = draw["vectors"] - angular_means(draw, network, network.designs, draw.get("fields")).T[:, :, None]
    white = whiten(factor, jnp.hstack([across, residuals.reshape(len(active), -1)]) * active[:, None])
    across, residuals = jnp.split(white, [across.shape[1]], axis=1)
    return (across.T @ residuals).reshape(across.shape[1], 2, -1), across


def _pointwise(
    draws: Arrays, noise: Float[Array, "draws 3"], network: Network, places: Places, place: Array, year: Array
) -> Arrays:
    """Place by place, for each draw: the fields, and each row's mean and share of T. Year -1 is a new one."""

    def remaining(white: Float[Array, "sites places"]) -> Float[Array, " places"]:
        return jnp.maximum(1 - jnp.sum(white**2, axis=0), JITTER)

    def conditioned(draw: Arrays, means: Float[Array, "rows 2"], year: Array) -> tuple[Array, Array]:
        shifts, white = krige_vectors(draw, network, places)
        shares = jnp.where(year >= 0, remaining(white)[place], 1)
        return means + jnp.where(year[:, None] >= 0, shifts[place, :, year], 0), shares

    def at_draw(given: tuple[Arrays, Array, Array]) -> Arrays:
        (draw, normals, year), found = given, {}
        if "fields" in draw:
            found["fields"] = draw_fields(
                draw, network, places, lambda index, white: jnp.sqrt(remaining(white)) * normals[index]
            )
        if "vectors" in draw:
            means = angular_means(draw, network, places.designs, found.get("fields")).T[place]
            # Kriging every year's vectors is most of the work, and new years need none of it.
            found["means"], found["shares"] = lax.cond(
                jnp.any(year >= 0), conditioned, lambda _, means, year: (means, jnp.ones(len(year))), draw, means, year
            )
        return found

    return lax.map(at_draw, (draws, noise, year))


pointwise = serial_kernel(_pointwise)


@serial_kernel
def station_means(draws: Arrays, network: Network) -> Float[Array, "draws 2 sites"]:
    """The angular means at the stations with directions, where the draws hold the fields themselves."""
    return jax.vmap(lambda draw: angular_means(draw, network, network.designs, draw.get("fields")))(draws)


def _same_site(network: Network, places: Places) -> Bool[Array, "sites places"]:
    return jnp.arange(len(network.distances))[:, None] == places.station[None]


def _by_layer(designs: dict[str, np.ndarray]) -> Arrays:
    of_fields = {"fields": field_designs(designs)} if "location" in designs else {}
    return of_fields | {name: designs[name] for name in MEANS if name in designs}
