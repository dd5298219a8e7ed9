"""Beams, arrays, subcarriers and sites, through the commands."""

import re
from pathlib import Path

import numpy as np
import pytest
from helpers import arrays_in

import jaxmc


def true_nmse(printed):
    return float(re.search(r"True NMSE.*?(-?[\d.]+) dB", printed)[1])


def run(command, line):
    status, printed, error = command(line)
    assert status == 0, error
    return printed


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_a_simulated_band_through_beams_reads_back(command, suffix):
    link = "--rx 4 --tx 1x2x2 --element-order sionna --subcarriers 3 --rx-beams 6 --snr-db 60"
    run(command, f"simulate {link} --realizations 2 --out p.{suffix}")
    observation = jaxmc.read_observation(f"p.{suffix}", wideband=True)
    assert isinstance(observation, jaxmc.BeamObservation)
    assert observation.values.shape == (2, 3, 6, 4)
    printed = run(command, f"estimate p.{suffix} --method ls --wideband --out e.npz --plot e.png")
    assert "dual-polarised, in sionna order" in printed
    assert true_nmse(printed) < -40
    assert Path("e.png").stat().st_size > 10_000
    assert "With --wideband" in run(command, f"estimate p.{suffix} --method ls --out f.npz")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--rx-shape 3x3x2", "18 elements"),
        ("--rx-shape 2x2 --element-order fortran", "order must be one of"),
        ("--rx-shape ring.npy", "ring.npy"),
        ("--arrays p.npz", "not a jaxmc pair of arrays"),
        ("--arrays a.npz --spacing 0.6", "describes both arrays"),
        ("--wideband", "needs one axis of subcarriers"),
    ],
)
def test_bad_arrays_and_bands_are_refused(command, options, cause):
    np.savez("p.npz", values=np.full((4, 4), 1 + 1j))
    status, _, error = command(f"estimate p.npz --out e.npz {options}")
    assert status == 2
    assert cause in error


def test_positions_come_from_a_file(command):
    np.savez("p.npz", values=np.full((4, 4), 1 + 1j))
    np.savetxt("ring.csv", np.random.default_rng(0).random((4, 3)), delimiter=",")
    printed = run(command, "estimate p.npz --out e.npz --method ls --rx-shape ring.csv")
    assert "4 elements with given positions" in printed


@pytest.mark.slow
def test_calibrating_and_then_estimating(command):
    errors = "--phase-error-deg 20 --gain-error-db 1 --error-seed 1"
    run(command, f"simulate --rx 16 --tx 16 --pilots 128 --realizations 24 {errors} --out p.npz")
    assert "Dead: none" in run(command, "calibrate p.npz --out arrays.npz")
    assert Path("arrays.gains.png").exists()
    assert true_nmse(run(command, "estimate p.npz --arrays arrays.npz --out e.npz")) < -38
    stored = arrays_in("e.npz")
    assert stored["path_gains"].shape == stored["path_rx_angle_std"].shape[:2]
    assert len(stored["path_gains"]) == 24


@pytest.mark.slow
def test_learning_a_site_and_then_estimating(command):
    run(command, "simulate --rx 16 --tx 16 --pilots 128 --realizations 12 --out p.npz")
    assert "held-out pilots" in run(command, "learn-site p.npz --out site.npz")
    assert true_nmse(run(command, "estimate p.npz --method site.npz --out e.npz")) < -35


@pytest.mark.slow
def test_evaluate_and_train_take_beams_bands_and_errors(command):
    link = "--rx 4 --tx 8 --tx-beams 6 --phase-bits 2 --subcarriers 4 --snr-db 20"
    run(command, f"train {link} --layers 2 --steps 2 --validation 2 --out m.npz")
    sweep = "--phase-error-deg 0,20 --realizations 3 --methods ls,m.npz"
    run(command, f"evaluate {link} {sweep} --out study")
    rows = jaxmc.load_results("study/results.json").rows
    assert [row["phase_error_deg"] for row in rows] == [0, 0, 20, 20]
    assert {(row["pilots"], row["training"]) for row in rows} == {(96, "random beams")}
    assert Path("study/nmse_vs_errors.png").exists()
