import numpy as np
import pytest

from jaxmc.simulation.patterns import pilot_grid

PORTS = {"dmrs1": 4, "dmrs2": 6, "dmrs1-double": 8, "dmrs2-double": 12}
PORTS |= {"srs2": 16, "srs4": 48, "srs8": 48}


@pytest.mark.parametrize(("kind", "ports"), PORTS.items())
def test_all_ports_are_orthogonal_and_no_more_fit(kind, ports):
    for streams in 1, 2, 3, 4, ports:
        pilots = pilot_grid(96, streams, kind).reshape(-1, streams)
        gram = pilots.conj().T @ pilots
        np.testing.assert_allclose(
            gram, np.count_nonzero(pilots[:, 0]) * np.eye(streams), atol=1e-3
        )
    with pytest.raises(ValueError, match=f"ports for {ports} streams"):
        pilot_grid(96, ports + 1, kind)


@pytest.mark.parametrize(
    ("kind", "port", "tones", "in_frequency", "in_time"),
    [
        ("dmrs1", 1, [0, 2, 4, 6, 8, 10], -1, 1),
        ("dmrs1", 2, [1, 3, 5, 7, 9, 11], 1, 1),
        ("dmrs1", 7, [1, 3, 5, 7, 9, 11], -1, -1),
        ("dmrs2", 3, [2, 3, 8, 9], -1, 1),
        ("dmrs2", 6, [0, 1, 6, 7], 1, -1),
        ("dmrs2", 10, [4, 5, 10, 11], 1, -1),
    ],
)
def test_a_port_has_the_standards_tones_and_cover(kind, port, tones, in_frequency, in_time):
    first, own = pilot_grid(12, [0, port], f"{kind}-double").transpose(2, 0, 1)
    assert np.flatnonzero(own.any(axis=1)).tolist() == [2, 3, 10, 11]
    assert np.flatnonzero(own[2]).tolist() == tones
    cover = own[2:4, tones] / first[2:4, first[2] != 0]
    expected = np.outer([1, in_time], in_frequency ** np.arange(len(tones)))
    np.testing.assert_allclose(cover, expected, atol=1e-6)


@pytest.mark.parametrize("symbols", [(), (2, 3), (13,), (-1,), (2.5,)])
def test_pairs_that_overlap_or_leave_the_slot_are_refused(symbols):
    with pytest.raises(ValueError, match="pilot_symbols"):
        pilot_grid(12, 1, "dmrs1-double", symbols)
