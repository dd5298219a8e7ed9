"""Filling in the beam that an interferer drowns, from the other beams.

A path has side lobes in that beam. Solved apart, the beam keeps the interferer's noise. The other
beams show the paths' angles, and so what their side lobes must be.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.scan import AngleGrid
from jaxmc.prox.linalg import adjoint, product, scaled, solve_positive, squared_modulus

_ROUNDS, _LINE_OVERSAMPLING, _OVERSAMPLING = 30, 8, 4
_FLOOR = 1e-5  # of the strongest beam's power, for single precision


def across_beams(
    mean: Array, error: Array, wanted: Array, back: Array, geometry: Geometry
) -> Array:
    """A Wiener filter over the beams, under the angular spectrum that they show.

    `mean` is (..., beams, streams), `error` is at the antennas, and `back` is (beams, elements).
    The spectrum is that of sparse Bayesian learning, over the streams and resource elements.
    What it gains depends on the antennas being alike, so the predicted error does not count on it.
    """
    count, alone = len(back), Geometry(geometry.rx, 1).far_field()
    if mean.shape[-2] != count or alone.rx.gains is not None:
        return mean
    grid = AngleGrid(alone, _LINE_OVERSAMPLING if alone.dimensions == 1 else _OVERSAMPLING)
    # The rows of `back` are what is dual to the beams, so their inverse gives the beams.
    beams = solve_positive(product(back, adjoint(back)), back)
    atoms = grid.patterns(beams, True)
    atoms = scaled(atoms, jax.lax.rsqrt(squared_modulus(atoms).sum(axis=0) + 1e-30)[None])

    columns = jnp.moveaxis(mean, -2, 0).reshape(count, -1)
    left, wanted = (error * wanted).mean(), jnp.broadcast_to(wanted > 0, mean.shape).mean()
    errors = (
        wanted.astype(left.dtype) * left * count / squared_modulus(back).sum()
    )  # alike, in white noise
    # Each beam's own Wiener filter is undone, which leaves the channel in independent noise.
    power = squared_modulus(columns).mean(axis=1)
    kept = jnp.maximum(power / (power + errors + 1e-30), 0.1)
    columns, noise = scaled(columns, 1 / kept[:, None]), errors / kept + _FLOOR * power.max()
    seen = product(columns, adjoint(columns)) / columns.shape[1]
    noise += 1e-30

    def covariance(spectrum: Array) -> Array:
        return product(scaled(atoms, spectrum[None]), adjoint(atoms))

    def improve(_: Array, spectrum: Array) -> Array:
        solved = solve_positive(covariance(spectrum) + jnp.diag(noise), atoms)
        found, expected = (
            (solved.conj() * part).sum(axis=0).real for part in (product(seen, solved), atoms)
        )
        return spectrum * jnp.maximum(found, 0) / (expected + 1e-30)

    flat = jnp.full(grid.size, power.sum() / grid.size)
    spectrum = jax.lax.stop_gradient(jax.lax.fori_loop(0, _ROUNDS, improve, flat))
    prior = covariance(spectrum)
    wiener = adjoint(solve_positive(prior + jnp.diag(noise), prior))
    filtered = product(wiener, columns).reshape(count, *np.delete(mean.shape, -2))
    return jnp.where(jnp.isfinite(filtered).all(), jnp.moveaxis(filtered, 0, -2), mean)
