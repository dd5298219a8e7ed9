"""Moving links, resource grids and numbered subcarriers, through the commands."""

from pathlib import Path

import numpy as np
import pytest
from helpers import arrays_in
from scipy.io import savemat
from test_links import run, true_nmse

import jaxmc

TONES = np.r_[1:9, -8:0]


def one_path(symbols, tones, rx, tx):
    rates = 0.01, -0.11, 0.2, -0.3
    places = np.ix_(np.arange(symbols), tones, np.arange(rx), np.arange(tx))
    return np.exp(2j * np.pi * sum(rate * place for rate, place in zip(rates, places, strict=True)))


def save_slots(count=2):
    rng = np.random.default_rng(0)
    channel = one_path(14, np.arange(24), 4, 2) * np.exp(1j * rng.normal(size=(count, 1, 1, 1, 2)))
    pilots = np.zeros((14, 24, 2), complex)
    pilots[2::9, ::2] = np.stack([np.ones(12), (-1) ** np.arange(12)], axis=-1)
    received = np.einsum("nskrt,skt->nskr", channel, pilots)
    received += 0.05 * rng.normal(size=(*received.shape, 2)).view(complex)[..., 0]
    received[:, ~pilots.any(axis=-1)] = np.nan
    np.savez("grid.npz", received=received, pilots=pilots, channel=channel, noise_var=0.005)


@pytest.mark.parametrize(("suffix", "band"), [("npz", ""), ("mat", "--subcarriers 3")])
def test_a_simulated_series_reads_back(command, suffix, band):
    link = f"--rx 4 --tx 2 --snapshots 5 {band} --pilots {120 if band else 40} --snr-db 60"
    assert "(channels, snapshots" in run(
        command, f"simulate {link} --realizations 2 --out p.{suffix}"
    )
    line = f"estimate p.{suffix} --method ls {'--wideband' * bool(band)}"
    printed = run(command, f"{line} --time-varying --out e.npz")
    assert true_nmse(printed) < -50
    assert "estimated alone" not in printed
    assert "--time-varying estimates them together" in run(command, f"{line} --out f.npz")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--time-varying", "needs one axis of snapshots"),
        ("--subcarrier-numbers 0:2,-2:-1", "numbers 5 subcarriers, but the channels have 4"),
        ("--subcarrier-numbers 0,1,1,2", "subcarrier 1 twice"),
        ("--subcarrier-numbers 3:0", "not '3:0'"),
        ("--subcarrier-numbers 0.5,1", "whole numbers"),
        ("--spacing-hz 1e9 --carrier-hz 2e9", "lies below the bandwidth"),
        ("--near-field yes", "rx, tx or both"),
    ],
)
def test_bad_axes_and_numbers_are_refused(command, options, cause):
    np.savez("p.npz", values=np.full((4, 4, 4), 1 + 1j))
    status, _, error = command(f"estimate p.npz --axes subcarrier,rx,tx --out e.npz {options}")
    assert (status, cause in error) == (2, True), error


@pytest.mark.slow
def test_subcarrier_numbers_come_from_the_file_or_the_option(command):
    channel = one_path(1, TONES, 4, 4)[0]
    mask = np.random.default_rng(0).random(channel.shape) < 0.3
    variables = {"values": channel * mask, "channel": channel, "noise_var": 1e-4}
    np.savez("numbered.npz", **variables, subcarrier=TONES)
    np.savez("bare.npz", **variables)
    for line in "numbered.npz --wideband", "bare.npz --subcarrier-numbers 1:8,-8:-1":
        printed = run(command, f"estimate {line} --method gridless --out {line[0]}.npz")
        assert true_nmse(printed) < -40
    assert arrays_in("n.npz")["path_delays"][0] == pytest.approx(0.11, abs=1e-3)
    assert arrays_in("n.npz")["path_tx_azimuths"][0] == pytest.approx(np.arcsin(-0.6), abs=1e-2)
    assert jaxmc.read_band("n.npz") == jaxmc.Band(TONES)


def test_the_near_field_and_the_frequencies_reach_the_method(command, monkeypatch):
    def stop(observation, method, link, *_, **__):
        raise ValueError(f"{link.rx_shape}; {link.tx_shape}; {link.wideband}")

    monkeypatch.setattr("jaxmc.api.estimate.estimated", stop)
    np.savez("p.npz", values=np.full((3, 4, 4), 1 + 1j), subcarrier=[1, 2, -1])
    options = "--near-field rx --spacing-hz 1e6 --carrier-hz 28e9"
    error = command(f"estimate p.npz --out e.npz {options}")[2]
    band = jaxmc.Band([1, 2, -1], spacing_hz=1e6, carrier_hz=28e9)
    assert f"a line of 4, in the near field; None; {band}" in error


def test_offsets_and_the_noise_covariance_reach_the_method(command, monkeypatch):
    told = []

    def stop(*_, **radio):
        told.append(radio)
        raise ValueError

    monkeypatch.setattr("jaxmc.api.estimate.estimated", stop)
    each = np.eye(4) * np.arange(1, 4)[:, None, None] + 0.1j * (np.tri(4) - np.tri(4).T)
    savemat("p.mat", {"Y": np.full((4, 5, 3), 1 + 1j), "noise_cov": np.moveaxis(each, 0, -1)})
    np.save("one.npy", each[0])
    for options in "--offsets symbol", "--noise-cov one.npy", "--noise-var 1":
        command(f"estimate p.mat --out e.npz {options}")
    assert [radio["offsets"] for radio in told] == ["symbol", None, None]
    np.testing.assert_equal([radio["noise_cov"] for radio in told], [each, each[0], None])
    assert "not both" in command("estimate p.mat --out e.npz --noise-cov one.npy --snr-db 3")[2]
    np.savez("p.npz", values=np.full((2, 4, 5), 1 + 1j), noise_cov=each)
    with pytest.raises(ValueError, match=r"'noise_cov' .* must be one 4x4 matrix"):
        jaxmc.read_observation("p.npz")


@pytest.mark.slow
def test_fitted_offsets_are_written(command):
    phases = np.random.default_rng(0).uniform(-0.5, 0.5, 8)
    np.savez("p.npz", values=one_path(1, [0], 8, 8)[0, 0] * np.exp(1j * phases), noise_var=1e-4)
    run(command, "estimate p.npz --method gridless --offsets symbol --out e.npz")
    stored = arrays_in("e.npz")
    rebuilt = stored["estimate"] * np.exp(1j * stored["offset_symbol_phases"])
    np.testing.assert_allclose(rebuilt, arrays_in("p.npz")["values"], atol=0.02)


@pytest.mark.slow
def test_a_grid_from_its_file_to_a_picture(command):
    save_slots()
    printed = run(command, "estimate grid.npz --method gaussian --out e.npz --plot e.png")
    assert "2 resource grids of 14 symbols and 24 subcarriers" in printed
    assert true_nmse(printed) < -18
    stored, channel = arrays_in("e.npz"), arrays_in("grid.npz")["channel"]
    predicted = np.broadcast_to(stored["error_var"], channel.shape).mean()
    assert 0.2 < predicted / (abs(stored["estimate"] - channel) ** 2).mean() < 5
    assert Path("e.png").stat().st_size > 10_000
    assert "Timing of each stream, in symbols: " in printed
    streams, rx = channel.shape[-1], channel.shape[-2]
    for name in "frequency_offset", "timing", "signal_power":
        assert stored[name].shape == (2, streams)
    assert stored["noise_cov"].shape[-2:] == (rx, rx)


@pytest.mark.slow
def test_a_series_is_predicted_and_its_doppler_written(command):
    channel = one_path(10, [0], 4, 4)[:, 0]
    values = np.where(np.arange(10)[:, None, None] < 8, channel, np.nan)
    np.savez("p.npz", values=values.T, channel=channel.T, noise_var=1e-4)
    line = "estimate p.npz --axes tx,rx,time --time-varying --method gridless --out e.npz"
    assert true_nmse(run(command, line)) < -40
    assert arrays_in("e.npz")["path_dopplers"][0] == pytest.approx(0.01, abs=1e-4)


@pytest.mark.slow
def test_a_site_is_learned_from_a_file_of_slots(command):
    save_slots(8)
    assert "learned from 8 channels" in run(command, "learn-site grid.npz --out site.npz")
    assert true_nmse(run(command, "estimate grid.npz --method site.npz --out e.npy")) < -18
