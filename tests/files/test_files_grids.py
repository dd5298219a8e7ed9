"""Resource grids: a received grid beside its pilots."""

import numpy as np
import pytest
from files_samples import assert_refused, refusal, remedies, saved
from numpy.testing import assert_array_equal
from scipy.io import loadmat, savemat

import jaxmc
from jaxmc.files.measurement import read_measurement
from jaxmc.files.output import write_estimate

RNG = np.random.default_rng(0)
CHANNEL = RNG.normal(size=(5, 14, 24, 3, 2, 2)).view(complex)[..., 0]
PILOTS = np.zeros((14, 24, 2), complex)
PILOTS[2::9, ::2] = np.exp(1j * RNG.normal(size=(2, 12, 2)))
USED = PILOTS.any(axis=-1)
RECEIVED = np.where(USED[..., None], np.einsum("...skrt,skt->...skr", CHANNEL, PILOTS), 7)
EACH = PILOTS * np.arange(1, 6).reshape(5, 1, 1, 1)


def read_grid(path, received=RECEIVED, pilots=PILOTS, **options):
    found = read_measurement(path, **options)
    assert isinstance(found.observation, jaxmc.GridObservation)
    assert_array_equal(found.observation.received, received, strict=True)
    assert_array_equal(found.observation.pilots, pilots, strict=True)
    return found


def test_a_grid_keeps_its_data_and_needs_no_option(tmp_path):
    noise = np.arange(1.0, 6)
    path = saved(tmp_path, received=RECEIVED, pilots=PILOTS, noise_var=noise, channel=CHANNEL)
    found = read_grid(path)
    assert_array_equal(found.observation.noise_var, noise)
    assert_array_equal(found.channel, CHANNEL)
    assert found.observation.mask is None
    read_grid(path, wideband=True, time_varying=True, var="received")
    read_grid(saved(tmp_path, received=RECEIVED[0], pilots=PILOTS), RECEIVED[0])
    read_grid(saved(tmp_path, received=RECEIVED, pilots=EACH), pilots=EACH)
    read_grid(saved(tmp_path, received=RECEIVED, pilots=PILOTS[..., 0]), pilots=PILOTS[..., :1])


def test_nan_marks_what_is_not_a_pilot(tmp_path):
    received, pilots = (np.where(USED[..., None], x, np.nan) for x in (RECEIVED, PILOTS))
    read_grid(saved(tmp_path, received=received, pilots=pilots), received)
    received[3, 11, 4, 1] = np.nan
    path = saved(tmp_path, received=received, pilots=pilots)
    assert_refused(path, "batch 3, symbol 11, subcarrier 4, rx 1")
    mask = USED & np.isfinite(received).all(axis=-1)
    path = saved(tmp_path, received=received, pilots=pilots, mask=mask)
    assert_array_equal(read_grid(path, received).observation.mask, mask)


@pytest.mark.parametrize("pilots", [PILOTS, EACH], ids=["shared", "each"])
def test_matlab_has_subcarriers_first_and_gets_its_estimate_so(tmp_path, pilots):
    stored = pilots.transpose(1, 0, 2) if pilots.ndim == 3 else pilots.transpose(2, 1, 3, 0)
    theirs = CHANNEL.transpose(2, 1, 3, 4, 0)
    variables = {"rxGrid": RECEIVED.transpose(2, 1, 3, 0), "refGrid": stored, "channel": theirs}
    savemat(tmp_path / "grid.mat", variables | {"nVar": 0.5, "mask": USED.T})
    found = read_grid(tmp_path / "grid.mat", pilots=pilots)
    assert_array_equal(found.observation.mask, USED)
    assert_array_equal(found.channel, CHANNEL)
    variances = abs(CHANNEL[..., :1, :])
    write_estimate(tmp_path / "out.mat", CHANNEL, found.layout, error_var=variances)
    assert_array_equal(loadmat(tmp_path / "out.mat")["error_var"], abs(theirs[:, :, :1]))
    assert_array_equal(loadmat(tmp_path / "out.mat")["estimate"], theirs)


def test_matlab_drops_the_axes_of_one_antenna_and_one_stream(tmp_path):
    savemat(tmp_path / "g.mat", {"received": RECEIVED[0, ..., 0].T, "pilots": PILOTS[..., 0].T})
    read_grid(tmp_path / "g.mat", RECEIVED[0, ..., :1], PILOTS[..., :1])


@pytest.mark.parametrize(
    ("received", "pilots"), [(RECEIVED, PILOTS), (RECEIVED, EACH), (RECEIVED[0], PILOTS)]
)
def test_a_mat_file_from_python_keeps_its_order(tmp_path, received, pilots):
    savemat(tmp_path / "grid.mat", {"received": received, "pilots": pilots})
    read_grid(tmp_path / "grid.mat", received, pilots)


@pytest.mark.parametrize("transmitters", [1, 2])
@pytest.mark.parametrize(
    "axes",
    [
        "batch,receiver,rx,symbol,subcarrier",
        "batch_size,num_rx,num_rx_ant,num_ofdm_symbols,fft_size",
    ],
)
def test_sionna_has_antennas_and_streams_first(tmp_path, axes, transmitters):
    pilots = PILOTS.transpose(2, 0, 1).reshape(transmitters, -1, 14, 24)
    path = saved(tmp_path, y=RECEIVED.transpose(0, 3, 1, 2)[:, None], pilots=pilots)
    found = read_grid(path, RECEIVED[:, None], var="y", axes=axes)
    write_estimate(tmp_path / "out.npy", CHANNEL[:, None], found.layout)
    assert_array_equal(np.load(tmp_path / "out.npy"), CHANNEL.transpose(0, 3, 4, 1, 2)[:, None])


def test_real_and_imaginary_parts_are_joined(tmp_path):
    parts = {"received_re": RECEIVED.real, "received_im": RECEIVED.imag}
    read_grid(saved(tmp_path, **parts, pilots_real=PILOTS.real, pilots_imag=PILOTS.imag))
    path = saved(tmp_path, received=np.stack([RECEIVED.real, RECEIVED.imag], -1), pilots=PILOTS)
    read_grid(path, axes="batch,symbol,subcarrier,rx,parts")


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"pilots": PILOTS[2::9]}, {}, "14 symbols and 24 subcarriers.*whole grid"),
        ({"pilots": PILOTS[USED]}, {}, "whole grid"),
        ({"pilots": PILOTS[USED][:, 0]}, {}, "whole grid"),
        ({"pilots": PILOTS.transpose(1, 0, 2)}, {}, "cannot be laid on the grid"),
        ({"pilots": EACH[:4]}, {}, "once for all slots or once for each"),
        ({"pilots": 0 * PILOTS}, {}, "all zero"),
        ({"pilots": np.where(PILOTS, np.inf, 0)}, {}, "Inf"),
        ({"mask": USED[:7]}, {}, "mask .* cannot be laid on the grid"),
        ({"mask": 2 * USED}, {}, "only 0 and 1"),
        ({"noise_var": np.ones(4)}, {}, "one value per channel"),
        ({"received": RECEIVED[0, 2]}, {}, "Keep an axis of length 1"),
        ({}, {"axes": "batch,subcarrier,rx"}, "name each of its 4 axes"),
        ({"pilots": 24}, {"axes": "batch,symbol,subcarrier,rx"}, "without its pilots"),
    ],
)
def test_what_does_not_fit_the_grid_is_refused(tmp_path, changes, options, message):
    path = saved(tmp_path, **{"received": RECEIVED, "pilots": PILOTS} | changes)
    assert_refused(path, message, **options)


def test_more_symbols_than_subcarriers_need_the_axes(tmp_path):
    path = saved(tmp_path, received=RECEIVED.swapaxes(1, 2), pilots=PILOTS.swapaxes(0, 1))
    as_stored, swapped = remedies(refusal(path))
    read_grid(path, **swapped)
    read_grid(path, RECEIVED.swapaxes(1, 2), PILOTS.swapaxes(0, 1), **as_stored)


@pytest.mark.parametrize(
    "size", [(14, 64), (12, 48), (14, 12), (12, 14), (12, 28), (28, 48), (140, 72)]
)
def test_the_order_of_a_mat_file_is_certain_or_asked_for(tmp_path, size):
    received, pilots = (RNG.normal(size=(*size, n, 2)).view(complex)[..., 0] for n in (3, 2))
    path = tmp_path / "grid.mat"
    for at, axes in enumerate([(0, 1, 2), (1, 0, 2)]):
        savemat(path, {"received": received.transpose(axes), "pilots": pilots.transpose(axes)})
        options = {} if size in ((14, 64), (12, 48)) else remedies(refusal(path))[at]
        read_grid(path, received, pilots, **options)
    if size[0] <= size[1]:
        path.write_bytes(path.read_bytes().replace(b"file Platform:", b"file, Platform", 1))
        read_grid(path, received, pilots)


@pytest.mark.parametrize("ports", [1, 2])
def test_the_arguments_of_nrchannelestimate(tmp_path, ports):
    pilots = PILOTS[..., :ports]
    flat = pilots.transpose(2, 0, 1).ravel()
    indices = np.flatnonzero(flat).reshape(ports, -1).T
    variables = {"rxGrid": RECEIVED[0].swapaxes(0, 1), "refSym": flat[indices]}
    savemat(path := tmp_path / "grid.mat", variables | {"refInd": indices.astype(np.uint32) + 1})
    read_grid(path, RECEIVED[0], pilots)
    for wrong in indices - indices.min(), indices[1:], indices + 0.5:
        savemat(path, variables | {"refInd": wrong})
        assert_refused(path, "one distinct linear index")
    savemat(path, {"rxGrid": variables["rxGrid"]})
    assert_refused(path, "without its pilots")


@pytest.mark.parametrize("at", [0, -1])
@pytest.mark.parametrize("pilots", [PILOTS, PILOTS[..., 0], EACH], ids=["two", "one", "each"])
def test_parts_apply_to_the_pilots_too(tmp_path, pilots, at):
    received, stored = (np.stack([x.real, x.imag], at) for x in (RECEIVED, pilots))
    axes = ("parts,{}" if at == 0 else "{},parts").format("batch,symbol,subcarrier,rx")
    path = saved(tmp_path, received=received, pilots=stored, mask=USED)
    assert remedies(refusal(path))[0] == {"axes": axes}
    read_grid(path, pilots=np.atleast_3d(pilots), axes=axes)


def test_files_of_entries_may_use_these_names(tmp_path):
    entries = RECEIVED[0]
    for variables, options in [
        ({"received": entries, "pilots": 300}, {}),
        ({"values": entries, "received": entries, "pilots": PILOTS}, {}),
        ({"received": PILOTS, "pilots": entries}, {"var": "pilots"}),
        ({"received": entries, "pilots": PILOTS}, {"var": "received", "axes": "batch,rx,tx"}),
    ]:
        observation = jaxmc.read_observation(saved(tmp_path, **variables), **options)
        assert_array_equal(observation.values, entries)
