"""Derivatives of a sum of paths in its gains and frequencies."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.link.geometry.axes import phasors
from jaxmc.link.geometry.geometry import Geometry, Side
from jaxmc.link.paths import path_factors, sum_of_paths
from jaxmc.link.sensing.base import Sensing
from jaxmc.link.sensing.entries import Entries
from jaxmc.prox.linalg import product, scaled, totals

_ENOUGH_ROWS = 1024  # for a channel's mean error to within a few per cent


def _slopes(side: Side) -> np.ndarray:
    """1, and then the centred place for each frequency: (1 + frequencies, elements)."""
    places = (side.places - side.places.mean(axis=0)).T
    return np.concatenate([np.ones((1, places.shape[1])), places])


def _real_times(real: Array, other: Array) -> Array:
    return lax.complex(product(real, other.real), product(real, other.imag))


def _real_gram(columns: Array) -> Array:
    parts = jnp.concatenate([columns.real, columns.imag])
    return product(parts.T, parts)


class _Rows(NamedTuple):
    """Stands in for a sensing that takes equally many rows of each matrix."""

    chosen: np.ndarray
    weights: Array

    def forward_paths(self, rx: Array, tx: Array) -> Array:
        return Entries(self.weights[self.chosen]).forward_paths(rx[self.chosen], tx)


class PathModel(NamedTuple):
    """Paths with their phase taken at the axes' centres, which decouples it from the frequencies.

    Parameters come in kinds, each with one entry a path: the real parts of each copy's gain, the
    imaginary parts, and then each frequency. J is the Jacobian of the samples in them.
    """

    geometry: Geometry
    gains: Array  # (paths, polarizations)
    frequencies: Array  # (paths, those of the rows + those of the columns)
    rx: Array  # responses, (elements, paths)
    tx: Array

    @classmethod
    def at(cls, geometry: Geometry, gains: Array, frequencies: Array) -> "PathModel":
        split = sum(geometry.rows.widths)
        rx = geometry.rows.respond(frequencies[:, :split])
        tx = geometry.columns.respond(frequencies[:, split:])
        return cls(geometry, gains, frequencies, rx, tx)

    def matrix(self) -> Array:
        return sum_of_paths(self.geometry, self.gains, self.rx, self.tx)

    def samples(self, sensing: Sensing) -> Array:
        if self.geometry.columns.stacked:
            return sensing.forward(self.matrix())
        return sensing.forward_product(*path_factors(self.geometry, self.gains, self.rx, self.tx))

    def project(self, sensing: Sensing, residual: Array) -> Array:
        """Re(J^H residual)."""
        if self.separates(sensing):
            return self._separable_projection(sensing.adjoint(residual))
        if self._factors(sensing):
            (on_rx, on_tx, factors), (rx, tx) = self._columns(), self._sloped()
            rx, tx = sensing.heard(rx, True), sensing.heard(tx, False)
            halfway = product(tx, scaled(residual, sensing.weights).T)
            rx, halfway = (x.reshape(-1, len(self.gains), x.shape[1]) for x in (rx, halfway))
            return (factors.conj() * totals(rx[on_rx].conj() * halfway[on_tx], (2,))).real.ravel()
        return product(residual.conj().reshape(1, -1), self.jacobian(sensing))[0].real

    def gram(self, sensing: Sensing) -> Array:
        """Re(J^H J)."""
        if self._factors(sensing):
            return self.expected_gram(sensing)
        # Separating saves nothing when one end has next to no elements.
        if self.separates(sensing) and min(self.geometry.matrix_shape) > 2:
            return self._separable_gram(sensing.energies)
        return _real_gram(self.jacobian(sensing))

    def normal_equations(self, sensing: Sensing, residual: Array) -> tuple[Array, Array]:
        """`gram` and `project`, from at most one Jacobian."""
        if self._factors(sensing):
            return self.gram(sensing), self.project(sensing, residual)
        both = _real_gram(jnp.column_stack([self.jacobian(sensing), residual.ravel()]))
        return both[:-1, :-1], both[-1, :-1]

    def whole_gram(self, wanted: Array) -> Array:
        """`gram` with every wanted entry observed: those of some rows and some columns.

        On a large link that does not separate, a share of the rows stands for all.
        """
        matrices, elements = self.geometry.matrices, self.geometry.rx.elements
        if not self.geometry.separable and (few := -(-_ENOUGH_ROWS // matrices)) < elements:
            chosen = np.random.default_rng(0).random((matrices, elements)).argsort()[:, :few]
            rows = _Rows((chosen + elements * np.arange(matrices)[:, None]).ravel(), wanted)
            return _real_gram(self.jacobian(rows)) * (elements / few)
        whole = Entries(wanted)
        return self.expected_gram(whole) if self.separates(whole) else self.gram(whole)

    def expected_gram(self, sensing: Sensing) -> Array:
        """`gram`'s mean over masks with these shares in each row and column, for a model that
        `separates`. The two ends then factor, which spares the sum over entries for each pair.
        """
        count, ends = len(self.gains), []
        for vectors, receive in zip(self._sloped(), (True, False), strict=True):
            ends.append(
                sensing.end_gram(vectors, receive).reshape(-1, count, len(vectors) // count, count)
            )
        on_rx, on_tx, factors = self._columns()
        pairs = ends[0][on_rx][:, :, on_rx].conj() * ends[1][on_tx][:, :, on_tx]
        flat = factors.ravel()
        return (jnp.outer(flat.conj(), flat) * pairs.reshape(len(flat), -1)).real

    def separates(self, sensing: Sensing) -> bool:
        """Whether each column of J is the mask times a matrix of rank one."""
        return self._is_plain() and sensing.entrywise

    def _factors(self, sensing: Sensing) -> bool:
        """Whether `expected_gram` is exact. In time, a radio's gains may weight each symbol."""
        return self._is_plain() and sensing.all_pairs and self.geometry.time is None

    def _is_plain(self) -> bool:
        return self.geometry.polarizations == 1 and all(axis.linear for axis in self.geometry.axes)

    def sampled(self, sensing: Sensing | _Rows, rx: Array, tx: Array) -> Array:
        """Of paths with these responses and gains of 1: (samples, polarizations, paths)."""
        rows, columns = self.geometry.sides
        if self.geometry.polarizations > 1:
            on_rx = np.repeat(rows.selector, columns.polarizations, axis=1)
            on_tx = np.tile(
                columns.selector, (len(tx) // self.geometry.tx.elements, rows.polarizations)
            )
            rx, tx = (
                scaled(x[:, None], jnp.asarray(on, x.real.dtype)[:, :, None]).reshape(len(x), -1)
                for x, on in ((rx, on_rx), (tx, on_tx))
            )
        return sensing.forward_paths(rx, tx).reshape(-1, *self.gains.T.shape)

    def jacobian(self, sensing: Sensing | _Rows) -> Array:
        (rows, columns), sampled = self.geometry.sides, functools.partial(self.sampled, sensing)
        rx_own, tx_own = jnp.split(self.frequencies, [sum(rows.widths)], axis=1)
        plain, moved = sampled(self.rx, self.tx), list[Array]()
        if not self.geometry.separable:
            # Each matrix is measured apart, so a delay or a Doppler shift only turns its samples.
            blocks = plain.reshape(self.geometry.matrices, -1, *plain.shape[1:])
            for slope in (
                _slopes(Side(self.geometry.outer, True))[1:] if self.geometry.outer else ()
            ):
                turn = jnp.asarray(-1j * slope[:, None, None, None], plain.dtype)
                moved.append((blocks * turn).reshape(plain.shape))
        slopes = rows.derive(rx_own, self.rx)[len(moved) :]
        moved += [sampled(slope, self.tx) for slope in slopes]
        moved += [sampled(self.rx, slope) for slope in columns.derive(tx_own, self.tx)]
        moved = [(part * self.gains.T[None]).sum(axis=1, keepdims=True) for part in moved]
        return jnp.concatenate([plain, 1j * plain, *moved], axis=1).reshape(len(plain), -1)

    def _separable_projection(self, residual: Array) -> Array:
        rx_slopes, tx_slopes = self._slopes()
        weighted = scaled(self.tx[:, None, :], tx_slopes.T[:, :, None])
        halfway = product(residual, weighted.reshape(len(weighted), -1))
        terms = halfway.reshape(len(residual), len(tx_slopes), -1) * self.rx.conj()[:, None, :]
        sums = _real_times(rx_slopes, terms.reshape(len(terms), -1))
        on_rx, on_tx, factors = self._columns()
        sums = sums.reshape(len(rx_slopes), len(tx_slopes), -1)[on_rx, on_tx]
        return (factors.conj() * sums).real.ravel()

    def _separable_gram(self, mask: Array) -> Array:
        """Without forming J: each of its columns has rank one, so their sums separate."""
        rx_slopes, tx_slopes = self._slopes()
        (rx_weights, rx_pair), (tx_weights, tx_pair) = _pairs(rx_slopes), _pairs(tx_slopes)
        rx_real, rx_imag = _outer_parts(self.rx.conj())
        tx_real, tx_imag = _outer_parts(self.tx)
        count, sums = len(self.gains), []
        for weights in tx_weights:
            real, imag = (product(mask * weights[None, :], part) for part in (tx_real, tx_imag))
            terms = rx_real * real - rx_imag * imag, rx_real * imag + rx_imag * real
            sums.append(lax.complex(*(product(rx_weights, term) for term in terms)))
        on_rx, on_tx, factors = self._columns()
        pairs = jnp.stack(sums)[tx_pair[np.ix_(on_tx, on_tx)], rx_pair[np.ix_(on_rx, on_rx)]]
        pairs = pairs.reshape(len(factors), len(factors), count, count).transpose(0, 2, 1, 3)
        flat = factors.ravel()
        return (jnp.outer(flat.conj(), flat) * pairs.reshape(len(flat), -1)).real

    def _slopes(self) -> tuple[Array, Array]:
        rx, tx = (jnp.asarray(_slopes(side), self.gains.real.dtype) for side in self.geometry.sides)
        return rx, tx

    def _sloped(self) -> list[Array]:
        """At either end, each slope times each path's response: (slopes x paths, elements)."""
        ends = zip((self.rx, self.tx), self._slopes(), strict=True)
        return [scaled(x.T[None], slopes[:, None]).reshape(-1, len(x)) for x, slopes in ends]

    def _columns(self) -> tuple[np.ndarray, np.ndarray, Array]:
        """For each kind of parameter: its slope at either end, and its factor for each path."""
        rx_axes, tx_axes = (sum(side.widths) for side in self.geometry.sides)
        on_rx = np.array([0, 0, *range(1, rx_axes + 1), *[0] * tx_axes])
        on_tx = np.array([0, 0, *[0] * rx_axes, *range(1, tx_axes + 1)])
        one, turned = jnp.ones_like(self.gains[:, 0]), 1j * self.gains[:, 0]
        return on_rx, on_tx, jnp.stack([one, 1j * one, *[-turned] * rx_axes, *[turned] * tx_axes])


def _outer_parts(vectors: Array) -> tuple[Array, Array]:
    """The real and imaginary parts of each row's outer product with itself, flattened."""
    real, imag = vectors.real, vectors.imag

    def outer(left: Array, right: Array) -> Array:
        return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)

    return outer(real, real) + outer(imag, imag), outer(imag, real) - outer(real, imag)


def _pairs(slopes: Array) -> tuple[Array, np.ndarray]:
    """The distinct products of two slopes, and the row that holds each pair's."""
    first, second = np.triu_indices(len(slopes))
    rows = np.zeros((len(slopes), len(slopes)), int)
    rows[first, second] = rows[second, first] = np.arange(len(first))
    return slopes[first] * slopes[second], rows


def centre_phase(geometry: Geometry, frequencies: Array) -> Array:
    """The factor that turns a gain at the axes' origins into one at their centres: (paths, 1)."""
    rows, columns = (side.places.mean(axis=0) for side in geometry.sides)
    return phasors(np.concatenate([rows, -columns])[None], frequencies).T
