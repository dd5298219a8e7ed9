"""jaxmc as the channel estimator of a Sionna receiver. It imports neither Sionna nor PyTorch."""

import sys
from typing import Any

import numpy as np

from jaxmc.api.estimate import estimated
from jaxmc.api.methods import Method, resolve
from jaxmc.api.warnings import warn
from jaxmc.estimators.base import Estimator
from jaxmc.link.checks import broadcasts
from jaxmc.link.geometry.arrays import AntennaArray, ArraySize
from jaxmc.link.geometry.band import Band
from jaxmc.link.geometry.geometry import Link
from jaxmc.link.grid import GridObservation

__all__ = ["ChannelEstimator", "whitened"]

_AXES = "[batch_size, num_rx, num_rx_ant, num_ofdm_symbols, fft_size]"
_LEAST_NOISE = 1e-6  # of a power beside it, for single precision


class ChannelEstimator:
    """Called as Sionna's estimators are: `(y, no)` gives `(h_hat, err_var)`.

    Each receiver of each slot is estimated alone. No gradient passes through the estimate.

    Args:
        resource_grid: A `sionna.phy.ofdm.ResourceGrid`, such as a `PUSCHTransmitter`'s.
        rx_shape: The receiver's array, as given to Sionna's channel model, or as `estimate` takes
            it. Left out, it is a line.
        method: As for `estimate`: a name, a site or a model.
        tx_shape: As for `estimate`, if the streams are the antennas of one array.
        offsets, noise_cov: As for `estimate`. A `noise_cov` replaces `no`.

    Attributes:
        band: The grid's effective subcarriers, to give as `wideband` beside `observation`'s result.
        rx_shape: The array, in jaxmc's terms.
        noise_cov: After a call, the covariance of noise and interference that it found:
            [batch_size, num_rx, num_effective_subcarriers, num_rx_ant, num_rx_ant].
    """

    def __init__(
        self,
        resource_grid: Any,
        rx_shape: Any = None,
        method: Method = "auto",
        *,
        tx_shape: ArraySize | None = None,
        offsets: Any = None,
        noise_cov: Any = None,
    ) -> None:
        if not hasattr(resource_grid, "pilot_pattern"):
            raise ValueError(
                f"resource_grid must be Sionna's ResourceGrid, not {type(resource_grid).__name__}. "
                "A PUSCHTransmitter has one as its resource_grid."
            )
        self._grid, self._offsets, self._noise_cov = resource_grid, offsets, noise_cov
        self.noise_cov: Any = None
        self._subcarriers = _as_numpy(resource_grid.effective_subcarrier_ind)
        self.band = Band(self._subcarriers - self._subcarriers[0])
        self.rx_shape = _panel(rx_shape) if hasattr(rx_shape, "num_panels") else rx_shape
        self._link, self._method = Link(self.rx_shape, tx_shape, self.band, True), method
        # A wrong name or an empty pattern fails here, and not inside the receiver.
        self._built_in = isinstance(resolve(method, self._link), Estimator)
        _pilot_grid(resource_grid.pilot_pattern)

    def __call__(self, y: Any, no: Any = None) -> tuple[Any, Any]:
        """Estimate every stream's channel on every element of the grid.

        Args:
            y: [batch_size, num_rx, num_rx_ant, num_ofdm_symbols, fft_size].
            no: The noise variance: [batch_size, num_rx, num_rx_ant], or only the first of those
                axes. None has it estimated.

        Returns:
            `h_hat` and `err_var`, both [batch_size, num_rx, num_rx_ant, num_tx,
            num_streams_per_tx, num_ofdm_symbols, num_effective_subcarriers]. They have `y`'s
            precision, and are tensors on its device if it is one, or else NumPy arrays.
        """
        torch = sys.modules.get("torch")
        if torch is not None and torch.compiler.is_compiling():
            # torch.compile would otherwise try to trace NumPy and JAX.
            return torch.compiler.disable(self._estimate)(y, no)
        return self._estimate(y, no)

    def observation(self, y: Any, no: Any = None) -> GridObservation:
        """The same input for jaxmc's own functions, with the batch axes (batch_size, num_rx)."""
        y, (pilots, beside_data) = _as_numpy(y), _pilot_grid(self._grid.pilot_pattern)
        grid = len(pilots), int(self._grid.fft_size)
        if y.ndim != 5 or y.shape[3:] != grid:
            raise ValueError(
                f"y must have shape {_AXES}, which ends in {grid} on this grid, not {y.shape}. "
                "Give it as the channel returns it, with any guard carriers."
            )
        noise_var = None if no is None else _on_antennas(no, y.shape[:3]).mean(axis=-1)
        if beside_data:
            warn(
                "Some stream has all its pilots where another sends data. That data counts as "
                "noise, whose variance is estimated. Reserve each pilot's element in all streams."
            )
            noise_var = None
        return GridObservation(np.moveaxis(y[..., self._subcarriers], 2, -1), pilots, noise_var)

    def _estimate(self, y: Any, no: Any) -> tuple[Any, Any]:
        observation, noise_cov = self.observation(y, no), self._noise_cov
        uneven = None
        if noise_cov is None and observation.noise_var is not None:
            each = _on_antennas(no, np.shape(y)[:3])
            if (each != each[..., :1]).any():
                floor = _LEAST_NOISE * each.max(axis=-1, keepdims=True)
                uneven = np.maximum(each, floor)[..., None].astype(float) * np.eye(each.shape[-1])
                noise_cov = uneven if self._built_in else None
        precision = "double" if observation.received.dtype == np.complex128 else "single"
        names, radio = ("estimate", "error_var", "noise_shape"), (self._offsets, noise_cov)
        details = estimated(observation, self._method, self._link, precision, names, *radio)
        error_var: Any = details.error_var
        if error_var is None:
            error_var = _least_squares_error(observation, np.asarray(details.estimate))
        self.noise_cov = details.noise_cov
        if uneven is not None and not self._built_in:
            self.noise_cov = uneven[:, :, None].astype(details.estimate.dtype)
        if self.noise_cov is not None:
            rows = (*self.noise_cov.shape[:2], len(self._subcarriers), *self.noise_cov.shape[3:])
            self.noise_cov = _like(np.array(np.broadcast_to(self.noise_cov, rows)), y)
        streams = tuple(self._grid.pilot_pattern.mask.shape[:2])

        def in_sionnas_form(part: Any, like: Any) -> Any:
            part = np.moveaxis(np.broadcast_to(part, details.estimate.shape), (2, 3), (4, 5))
            part = np.array(part.reshape(*part.shape[:3], *streams, *part.shape[4:]), order="C")
            return _like(part, like)

        return in_sionnas_form(details.estimate, y), in_sionnas_form(error_var, y.real)

    def whitened(self, y: Any, no: Any = None) -> tuple[Any, Any, Any, Any]:
        """`(y, h_hat, err_var, no)` for an equaliser or detector, with the interference rejected.

        Sionna's equalisers take the noise as white. These are the same grid and channel behind a
        filter on each subcarrier that makes it so, with the covariance that was found.
        """
        h_hat, err_var = self(y, no)
        if self.noise_cov is None:
            raise ValueError("This method finds no noise to whiten. Give no, or use auto.")
        return whitened(y, h_hat, err_var, self.noise_cov, self._subcarriers)


def whitened(
    y: Any, h_hat: Any, err_var: Any, noise_cov: Any, subcarriers: Any = slice(None)
) -> tuple[Any, Any, Any, Any]:
    """As `ChannelEstimator.whitened`, for any estimate and covariance in its shapes.

    `subcarriers` are the effective ones among those of `y`.
    """
    grid, channel, errors, covariance = map(_as_numpy, (y, h_hat, err_var, noise_cov))
    noise = np.diagonal(covariance, axis1=-2, axis2=-1).real
    floor = _LEAST_NOISE * noise.max(axis=(-2, -1), keepdims=True) + 1e-30
    covariance = covariance.astype(complex) + floor[..., None] * np.eye(noise.shape[-1])
    filters, grid = np.linalg.inv(np.linalg.cholesky(covariance)).astype(grid.dtype), grid.copy()

    def filtered(part: np.ndarray) -> np.ndarray:
        rows = np.moveaxis(part, -1, 2)
        white = filters @ rows.reshape(*rows.shape[:4], -1)
        return np.ascontiguousarray(np.moveaxis(white.reshape(rows.shape), 2, -1))

    grid[..., subcarriers] = filtered(grid[..., subcarriers])
    # The error lies where the noise does, so it is the same share of that behind the filter.
    shares = errors / (noise + floor).mT[:, :, :, None, None, None]
    rest = (_like(np.asarray(x, errors.dtype), y.real) for x in (shares, 1))
    return _like(grid, y), _like(filtered(channel), y), next(rest), next(rest)


def _least_squares_error(observation: GridObservation, estimate: np.ndarray) -> np.ndarray:
    """For a method that predicts none: the noise, or what its fit leaves, over a pilot's power."""
    pilots, used = observation.pilots, observation.pilots.any(axis=-1)
    left = observation.received[..., used, :] - (
        estimate[..., used, :, :] * pilots[used][:, None]
    ).sum(axis=-1)
    noise_var = (np.abs(left) ** 2).mean(axis=(-2, -1))
    if observation.noise_var is not None:
        noise_var = np.maximum(noise_var, observation.noise_var)
    floor = _LEAST_NOISE * (np.abs(estimate) ** 2).mean(axis=(-4, -3, -2, -1))
    power = (np.abs(pilots) ** 2).sum() / np.count_nonzero(pilots)
    return np.maximum(noise_var / power, floor)[..., None, None, None, None].astype(
        estimate.real.dtype
    )


def _like(part: np.ndarray, given: Any) -> Any:
    return given.new_tensor(part) if hasattr(given, "new_tensor") else part


def _as_numpy(tensor: Any) -> np.ndarray:
    return tensor.numpy(force=True) if hasattr(tensor, "new_tensor") else np.asarray(tensor)


def _panel(array: Any) -> AntennaArray:
    """From Sionna's `AntennaArray` or `PanelArray`."""
    if array.num_panels > 1 or not hasattr(array, "num_rows_per_panel"):
        raise ValueError(
            "Of Sionna's arrays, rx_shape takes only a single panel. Describe this one with "
            "jaxmc.AntennaArray.from_positions, or as jaxmc.AntennaArray.independent(antennas)."
        )
    shape = np.array([array.num_rows_per_panel, array.num_cols_per_panel])
    spacings = array.element_vertical_spacing, array.element_horizontal_spacing
    spacing = np.round([float(value) for value in spacings], 6)
    kept = shape > 1 if shape.max() > 1 else [False, True]  # one row or column is a line
    return AntennaArray(
        shape[kept].tolist(),
        spacing=spacing[kept].tolist(),
        polarizations=1 + (array.polarization == "dual"),
        order="sionna",
    )


def _pilot_grid(pattern: Any) -> tuple[np.ndarray, bool]:
    """The pilots to use, as (symbols, subcarriers, streams), and whether data lies on any."""
    reserved, sequences = _as_numpy(pattern.mask) != 0, _as_numpy(pattern.pilots)
    if not sequences.any():
        raise ValueError(
            'The resource grid has no pilots. Give it a pilot_pattern, such as "kronecker".'
        )
    pilots = np.zeros(reserved.shape, sequences.dtype)
    pilots[reserved] = sequences.ravel()
    pilots = pilots.reshape(-1, *pilots.shape[2:])
    clear = pilots * reserved.all(axis=(0, 1))
    beside_data = bool((pilots.any(axis=(1, 2)) & ~clear.any(axis=(1, 2))).any())
    return np.moveaxis(pilots if beside_data else clear, 0, -1), beside_data


def _on_antennas(no: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Sionna aligns the noise variance with the first axes, where NumPy would take the last."""
    no = _as_numpy(no)
    padded = (*no.shape, 1, 1, 1)
    if not broadcasts(padded[:3], shape) or no.size != np.prod(padded[:3]):
        raise ValueError(
            f"no has shape {no.shape}. It must be one number, or have the first axes of "
            f"[batch_size, num_rx, num_rx_ant], which are {shape} here."
        )
    return np.broadcast_to(np.real_if_close(no).reshape(padded[:3]), shape)
