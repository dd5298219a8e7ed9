"""Plain NumPy statements of the model, independent of the library, and small conveniences."""

import functools

import numpy as np
import pytest


def relative_error(found, expected):
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)


def complex_normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def dft(*sides):
    lines = [np.exp(-2j * np.pi * np.outer(range(n), range(n)) / n) / np.sqrt(n) for n in sides]
    return functools.reduce(np.kron, lines)


def response(shape, angles):
    lines = [
        np.exp(-1j * np.pi * np.arange(n) * np.sin(a)) for n, a in zip(shape, angles, strict=True)
    ]
    return functools.reduce(np.kron, lines)


def channel_of(gains, rx_angles, tx_angles, rx, tx):
    return sum(
        gain * np.outer(response(rx, arrival), response(tx, departure).conj())
        for gain, arrival, departure in zip(gains, rx_angles, tx_angles, strict=True)
    )


def random_mask(rng, shape, pilots):
    return (rng.permutation(np.prod(shape)) < pilots).reshape(shape)


def numpy_shrink(matrix, threshold, garrote=0.0):
    left, sigma, right = np.linalg.svd(matrix, full_matrices=False)
    ratio = threshold / np.maximum(sigma, threshold)
    return (left * sigma * ((1 - garrote) * (1 - ratio) + garrote * (1 - ratio**2))) @ right


def with_spectrum(rng, shape, sigma):
    left, right = (np.linalg.qr(complex_normal(rng, n, len(sigma)))[0] for n in shape)
    return (left * sigma) @ right.conj().T


def arrays_in(path):
    with np.load(path) as archive:
        return dict(archive)


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)
