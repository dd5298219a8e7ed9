"""The learned update of sparse Bayesian learning.

MacKay's update multiplies each power by the energy that the pilots show over the energy expected.
One atom's pilots are too few for that, so a small network reads both energies over neighbourhoods
of many sizes, and corrects the update. Its last layers start at zero, where it corrects nothing.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.evidence import Stated
from jaxmc.estimators.gaussian.model import DELAY, DOPPLER, Prior, Space, Tally
from jaxmc.estimators.networks.perceptron import Layout, Weights, slot
from jaxmc.prox.linalg import total, totals

_Widths = tuple[float, ...]
# In resolution cells along (Doppler, delay, rx, tx): none, narrow, middling, wide, or all.
_WIDTHS = {"0": 0, "n": 0.45, "m": 1.3, "w": 4.0, "A": math.inf}
_NEIGHBOURHOODS = [
    tuple(_WIDTHS[letter] for letter in word)
    for group in (
        "0000 nnnn mmmm wwww 0nnA 0mA0 0Ann 0AA0 0AAA",
        "A000 An00 Am00 Aw00 AA00 A0A0 A00A AnnA AmAm AmmA",
        "A0AA AnAA AmAA AwAA AA0A AAA0 AAAA",
    )
    for word in group.split()
]
_RATIO, _SCORE, _FREEDOM, _POWER = range(_FEATURES := 4)
_PLACES, _CONTEXT = 4, 26
_SKIPS = len(_NEIGHBOURHOODS) * _FEATURES
_LARGEST_STEP = 8.0  # of a power's logarithm
_ATOMS_AT_ONCE = 2**16
_LEAST_NOISE, _MOST_POWER = 1e-8, 4.0  # over the pilots' power


def layout(rounds: int, width: int) -> Layout:
    summary = 2 * width + _CONTEXT
    sizes = {
        "context/first": (_CONTEXT, 2 * width),
        "context/last": (2 * width, 2 * width + 1 + _SKIPS),
        "power/first": (_SKIPS + _PLACES, width),
        "power/second": (width, width),
        "power/last": (width, 1),
        "noise/first": (summary, width),
        "noise/last": (width, 2),
        "error/first": (summary + 3, 2 * width),
        "error/last": (2 * width, 1),
    }
    kernels = {f"{name}/kernel": slot(*size) for name, size in sizes.items()}
    heads = (name for name in sizes if not name.startswith("power"))
    biases = {f"{name}/bias": slot(sizes[name][1]) for name in heads}
    return kernels | biases | {"rounds": slot(rounds, 2 * width)}


def rates(rounds: int, width: int) -> dict[str, np.ndarray]:
    """Each weight's share of the learning rate.

    The direct paths add up over all features, so at the full rate their steps would diverge.
    """
    shares = {name: np.ones(like.shape, np.float32) for name, like in layout(rounds, width).items()}
    shares["context/last/kernel"][:, [width, *range(-_SKIPS, 0)]] = 0.02
    shares["context/last/bias"][-_SKIPS:] = 0.16
    return shares


def _head(weights: Weights, name: str, inputs: Array, offset: Any = 0) -> Array:
    hidden = inputs @ weights[f"{name}/first/kernel"] + weights[f"{name}/first/bias"] + offset
    return jax.nn.gelu(hidden) @ weights[f"{name}/last/kernel"] + weights[f"{name}/last/bias"]


def updated(
    weights: Weights, number: Array, prior: Prior, tally: Tally, stated: Stated, space: Space
) -> tuple[Prior, Array]:
    """The prior after this round, and a summary of what the network saw."""
    spectrum, width = prior.spectrum, len(weights["power/second/kernel"])
    context = _context(prior, tally, stated, space)
    # What holds for the whole channel sets the biases, and a direct path from each feature.
    controls = _head(weights, "context", context, weights["rounds"][number])
    first_bias, second_bias, skips = jnp.split(controls, [width + 1, 2 * width + 1])
    skips = jnp.pad(skips.at[_RATIO].add(1), (0, _PLACES))
    kernel = jnp.column_stack([weights["power/first/kernel"], skips])

    def network(groups: list[Array], kernels: list[Array], shares: Array) -> tuple[Array, Array]:
        parts = (jnp.tensordot(g, k, (0, 0)) for g, k in zip(groups, kernels, strict=True))
        first = sum(sorted(parts, key=jnp.size), first_bias[None, None, None, None])
        hidden = jax.nn.relu(first[..., :-1]).reshape(-1, width)
        hidden = jax.nn.relu(hidden @ weights["power/second/kernel"] + second_bias[None])
        step = first[..., -1] + (hidden @ weights["power/last/kernel"]).reshape(first.shape[:-1])
        return step, shares.reshape(2, -1) @ hidden

    allowed = jnp.broadcast_to(space.allowed, space.shape).astype(spectrum.dtype)
    shares = jnp.stack([part / (total(part) + 1e-20) for part in (allowed, tally.expected)])
    step, seen = _in_slices(network, *_features(spectrum, tally, space, kernel), shares)
    spectrum *= jnp.exp(_LARGEST_STEP * jnp.tanh(step / _LARGEST_STEP))
    spectrum = allowed * (spectrum + (1e-8 * total(spectrum) + 1e-12) / spectrum.size)
    # Where rounding sets the noise, the estimate does not depend on the scale, so that could drift.
    spectrum /= jnp.maximum(total(spectrum) / (_MOST_POWER * space.power), 1)

    summary = jnp.concatenate([jnp.log1p(seen.ravel()), context])
    change, doubt = _head(weights, "noise", summary)
    trust = stated.known * jax.nn.sigmoid(6 - 4 * doubt)
    level = trust * _log_noise(stated.noise_var) + (1 - trust) * (
        _log_noise(tally.noise_var) + _LARGEST_STEP * jnp.tanh(change / 4)
    )
    return Prior(spectrum, jnp.exp(jnp.clip(level, math.log(_LEAST_NOISE), 0.5))), summary


def error_factor(
    weights: Weights, summary: Array, nmse: Array, prior: Prior, scale: Array
) -> Array:
    """The true error over the posterior variance, which takes the learned prior for true."""
    figures = jnp.log(jnp.stack([nmse, prior.noise_var, scale**8]).clip(_LEAST_NOISE, 100)) / 4
    inputs = jax.lax.stop_gradient(
        jnp.concatenate([summary, figures + np.array([1, 1, 0], np.float32)])
    )
    return jnp.exp(_LARGEST_STEP * jnp.tanh(_head(weights, "error", inputs)[0] / _LARGEST_STEP))


def _log_noise(noise_var: Array) -> Array:
    return jnp.log(jnp.clip(noise_var, _LEAST_NOISE, 1.5))


def _context(prior: Prior, tally: Tally, stated: Stated, space: Space) -> Array:
    """None of it depends on the pilots' scale, and sizes are held inside the trained range."""
    level, hint, shown = map(_log_noise, (prior.noise_var, stated.noise_var, tally.noise_var))
    pilots, freedom = jnp.maximum(tally.pilots, 1), total(tally.expected) + 1e-6
    known, chance = stated.known * jnp.ones_like(level), jnp.sqrt(tally.spare.clip(1, 2000))
    fineness = math.prod(space.shape) / math.prod(space.cells)
    features = [
        level / 4 + 1,
        jnp.exp(level),
        jnp.arcsinh(2 * (shown - level)),
        jnp.arcsinh((shown - level) * chance) / 3,
        known,
        known * (hint / 4 + 1),
        known * jnp.arcsinh(hint - level),
        known * jnp.arcsinh(2 * (hint - shown)),
        known * jnp.arcsinh((hint - shown) * chance) / 3,
        jnp.log(jnp.clip(freedom / pilots, 1e-3, 1)) / 2 + 1,
        jnp.log(jnp.clip(tally.spare / pilots, 1e-4, 1)) / 2,
        jnp.log(jnp.clip(total(tally.found) / freedom, 0.02, 50)),
        jnp.log(pilots.clip(8, 1500)) / 1.5 - 3.5,
        jnp.log(jnp.clip(space.sampling, 0.02, 1)) + 1,
        jnp.log(jnp.clip(1 - space.sampling, 0.02, 1)) / 2,
        *(jnp.log(jnp.clip(cells, 1, 64)) / 2 - 1 for cells in space.cells),
        jnp.log(jnp.clip(fineness, 2, 64)) - 2,
        min(sum(space.dimensions[2:]), 4) / 2 - 1,
        jnp.log(space.looks),
        space.places is not None,
        space.through_beams,
        space.polarized,
        space.shape[DOPPLER] > 1,
    ]
    return jnp.stack([jnp.asarray(feature, level.dtype) for feature in features])


def _pooled(maps: Array, space: Space) -> Any:
    """A function from widths to the means of a stack of maps over those neighbourhoods."""

    @functools.cache
    def means(widths: _Widths) -> Array:
        if not any(widths):
            return maps
        # The narrowest comes last, so that it works on what the whole axes have left.
        axis = min(np.flatnonzero(widths).tolist(), key=widths.__getitem__)
        rest = means((*widths[:axis], 0, *widths[axis + 1 :]))
        if widths[axis] < math.inf:
            return space.blur(rest, axis, widths[axis])
        return jnp.expand_dims(totals(rest, (axis + 1,)), axis + 1) / space.shape[axis]

    return lambda widths: means(_on_link(widths, space))


def _on_link(widths: _Widths, space: Space) -> _Widths:
    return tuple(width if size > 1 else 0 for width, size in zip(widths, space.shape, strict=True))


def _extent(widths: _Widths, space: Space) -> tuple[Any, Any]:
    """How many atoms a neighbourhood holds, and how many of those are independent."""
    atoms: Any = 1.0
    cells: Any = 1.0 * space.looks
    for width, size, most, count in zip(
        widths, space.shape, space.cells, space.dimensions, strict=True
    ):
        if width:
            own = most if width == math.inf else jnp.minimum((2.5 * width) ** count, most)
            atoms, cells = atoms * own * size / most, cells * own
    return atoms, cells


def _features(
    spectrum: Array, tally: Tally, space: Space, kernel: Array
) -> tuple[list[Array], list[Array]]:
    """Stacks of features, each as small as its pooling leaves it, and their rows of the kernel."""
    real, typical = spectrum.dtype, total(spectrum) / spectrum.size + 1e-30
    # Where no pilot looks both energies are rounding errors, and the power must stay as it is.
    slack = 1e-3 * spectrum + 1e-12 * typical + 1e-30
    mean_over = _pooled(jnp.stack([tally.found + slack, tally.expected + slack, spectrum]), space)
    rows = kernel[:_SKIPS].reshape(len(_NEIGHBOURHOODS), _FEATURES, -1)
    # The network reads each neighbourhood's power over the atom's own.
    rows = rows.at[0, _POWER].set(-rows[1:, _POWER].sum(axis=0))
    own = [_on_link(widths, space) for widths in _NEIGHBOURHOODS]
    by_shape: dict[tuple[int, ...], list[_Widths]] = {}
    for widths in dict.fromkeys(own):
        by_shape.setdefault(mean_over(widths).shape, []).append(widths)

    groups, kernels = [], []
    for members in by_shape.values():
        found, expected, power = jnp.stack([mean_over(widths) for widths in members], axis=1)
        atoms, cells = (
            jnp.array(part, real).reshape(-1, 1, 1, 1, 1)
            for part in zip(*(_extent(widths, space) for widths in members), strict=True)
        )
        ratio = jnp.log(found / expected + 0.01)
        score = ratio * jnp.sqrt(jnp.minimum(cells, 1000)) / 3
        features = (
            ratio,
            score * jax.lax.rsqrt(1 + score**2 / 9),
            0.25 * jnp.log(jnp.minimum(expected * atoms, 300) + 1e-3),
            0.4 * jnp.log(power / typical + 1e-8),
        )
        groups.append(jnp.concatenate(features))
        # On a link that lacks an axis, several neighbourhoods are one.
        same = np.array([[widths == other for other in own] for widths in members], real)
        kernels.append(jnp.einsum("mn,nfw->fmw", same, rows).reshape(len(groups[-1]), -1))
    if space.places is not None:
        shifts, delays = space.places
        places = (
            jnp.stack([40 * jnp.abs(shifts).clip(max=0.06), jnp.tanh(150 * shifts) ** 2]),
            jnp.stack([jnp.arcsinh(250 * delays) / 2, jnp.arcsinh(250 * jnp.abs(delays)) / 2 - 1]),
        )
        for axis, part, own_rows in zip(
            (DOPPLER, DELAY), places, jnp.split(kernel[_SKIPS:], 2), strict=True
        ):
            groups.append(jnp.expand_dims(part, [1 + n for n in range(4) if n != axis]))
            kernels.append(own_rows)
    return groups, kernels


def _in_slices(
    network: Any, groups: list[Array], kernels: list[Array], shares: Array
) -> tuple[Array, Array]:
    """On a large link the hidden layers are computed a slice at a time, to bound their memory."""
    if shares[0].size <= _ATOMS_AT_ONCE:
        return network(groups, kernels, shares)
    axis = 1 + int(np.argmax(shares.shape[1:]))

    def of_slice(place: Array) -> tuple[Array, Array]:
        *parts, own = (
            part if part.shape[axis] == 1 else jax.lax.dynamic_slice_in_dim(part, place, 1, axis)
            for part in (*groups, shares)
        )
        return network(parts, kernels, own)

    steps, seen = jax.lax.map(of_slice, jnp.arange(shares.shape[axis]))
    return jnp.moveaxis(steps.squeeze(axis), 0, axis - 1), seen.sum(axis=0)
