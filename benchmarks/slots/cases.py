"""Slots as a receiver meets them: one fault at a time, on DM-RS type 1 at 20 dB."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.common.setups import normal
from benchmarks.learned.posterior import SYMBOL_S, drawn
from jaxmc import GridObservation, Scenario

NOISE_VAR, BLOCK, SYMBOLS = 0.01, 12, 14


class Slots(NamedTuple):
    channels: np.ndarray
    received: np.ndarray
    pilots: np.ndarray
    used: np.ndarray | bool = True  # (symbols, subcarriers, 1, streams): where they are scored
    covariance: np.ndarray | None = None  # of noise and interference, on each subcarrier

    @property
    def observation(self) -> GridObservation:
        parts = (part.astype(np.complex64) for part in (self.received, self.pilots))
        return GridObservation(*parts, NOISE_VAR)

    def db(self, squared_errors: np.ndarray) -> float:
        errors = np.broadcast_to(squared_errors, self.channels.shape) * self.used
        return float(10 * np.log10(errors.sum() / (np.abs(self.channels) ** 2 * self.used).sum()))

    def nmse_db(self, estimate: np.ndarray) -> float:
        return self.db(np.abs(estimate - self.channels) ** 2)

    def sinr_db(self, estimate: np.ndarray, covariance: np.ndarray) -> float:
        """After interference rejection. A gain that the equaliser misjudges counts as noise."""
        assert self.covariance is not None
        weights = np.linalg.solve(np.asarray(covariance)[:, None], estimate)
        believed, true, noise = (
            (weights.conj() * part).sum(axis=-2)
            for part in (estimate, self.channels, self.covariance[:, None] @ weights)
        )
        ratios = np.abs(believed) ** 2 / (noise.real + np.abs(true - believed) ** 2)
        return float(10 * np.log10(ratios).mean())


class Cell:
    """Each case changes the same `control` slots, or sends through the same channels."""

    def __init__(self, link: Scenario, count: int, seed: int = 0) -> None:
        self.rng = np.random.default_rng(seed)
        self.users = [drawn(link, count, 100 + 8 * seed + n)[0] for n in range(4)]
        self.symbol, self.tone = np.indices(self.users[0].shape[1:3])[..., None]
        self.control = self.sent(self.users[0], self.dmrs())

    def qpsk(self, *shape: int) -> np.ndarray:
        return 1j ** self.rng.integers(4, size=shape)

    def dmrs(self, symbols: tuple[int, ...] = (2, 11), ports: tuple[int, ...] = (0,)) -> np.ndarray:
        group, in_band, in_time = (
            np.array(ports) // 2 % 2,
            np.array(ports) % 2,
            np.array(ports) // 4,
        )
        cover = (-1) ** (in_band * (self.tone // 2) + in_time * self.symbol)
        held = np.isin(self.symbol, symbols) & (self.tone % 2 == group)
        return self.qpsk(*self.tone.shape) * held * cover

    def sent(
        self, channels: np.ndarray, pilots: np.ndarray, used: np.ndarray | bool = True
    ) -> Slots:
        clean = (channels * (pilots * used)[:, :, None]).sum(axis=-1)
        received = clean + NOISE_VAR**0.5 * normal(self.rng, *clean.shape)
        return Slots(channels, received, pilots * used, used if used is True else used[:, :, None])

    def interfered(
        self, db: float, blocks: range | None = None, slots: Slots | None = None
    ) -> Slots:
        slots = slots or self.control
        hit = True if blocks is None else np.isin(self.tone // BLOCK, blocks)
        other = self.users[1][..., 0] * hit * (NOISE_VAR * 10 ** (db / 10)) ** 0.5
        covariance = np.einsum("ntki,ntkj->nkij", other, other.conj()) / SYMBOLS
        return slots._replace(
            received=slots.received + other * self.qpsk(*other.shape[:3], 1),
            covariance=covariance + NOISE_VAR * np.eye(other.shape[3]),
        )

    def added(self, disturbance: np.ndarray) -> Slots:
        return self.control._replace(received=self.control.received + disturbance)

    def noisy_antenna(self) -> Slots:
        shape = self.control.received.shape
        return self.added(10**0.5 * normal(self.rng, *shape) * (np.arange(shape[3]) == 1))

    def spur(self) -> Slots:
        count, _, tones, rx = self.control.received.shape
        return self.added(10 * self.qpsk(count, 1, 1, rx) * (self.tone == tones // 2))

    def lost_fragment(self) -> Slots:
        lost = (self.symbol == 11) & (self.tone >= 0.75 * self.tone.shape[1])
        return self.added(-self.control.received * lost)

    def clipped(self) -> Slots:
        """In time, at twice the deviation of I and Q. The true channel has Bussgang's gain."""
        channels, given = self.control[:2]
        samples = np.fft.ifft(given, 4 * given.shape[2], axis=2)
        limit = 2 * samples[:, [2, 11]].real.std()
        samples = samples.real.clip(-limit, limit) + 1j * samples.imag.clip(-limit, limit)
        received = np.fft.fft(samples, axis=2)[:, :, : given.shape[2]]
        heard, power = ((x * given.conj())[:, [2, 11]].sum(axis=(1, 2)) for x in (received, given))
        gains = (heard / power)[:, None, None, :, None]
        return self.control._replace(channels=channels * gains, received=received)

    def fft_order(self) -> Slots:
        each = zip(self.control[:3], (2, 2, 1), strict=True)
        return Slots(*(np.fft.ifftshift(part, axis) for part, axis in each))

    def offset(self, hz: tuple[float, ...], symbols: tuple[int, ...] = (2, 11)) -> Slots:
        turns = np.exp(2j * np.pi * SYMBOL_S * self.symbol * np.array(hz))[:, :, None]
        channels = np.concatenate(self.users[: len(hz)], axis=-1) * turns
        return self.sent(channels, self.dmrs(symbols, (0, 2)[: len(hz)]))

    def hopping(self) -> Slots:
        first, tones = self.symbol < 7, self.tone.shape[1]
        jump = np.where(first[..., None], 1, self.qpsk(len(self.users[0]), 1, 1, 1, 1))
        used = np.where(first, self.tone < 4 * BLOCK, self.tone >= tones - 4 * BLOCK)
        return self.sent(self.users[0] * jump, self.dmrs((2, 9)), used)

    def precoded(self) -> Slots:
        count, _, tones = self.users[0].shape[:3]
        precoders = self.qpsk(4, count, 1, tones // (2 * BLOCK), 1, 1).repeat(2 * BLOCK, axis=3)
        return self.sent((precoders * self.users).sum(axis=0) / 2, self.dmrs())

    def phase_noise(self) -> Slots:
        steps = np.deg2rad(5) * self.rng.normal(size=(len(self.users[0]), SYMBOLS, 1, 1, 1))
        pilots = self.dmrs()
        pilots = np.where(self.tone % (2 * BLOCK), pilots, pilots[2])
        return self.sent(self.users[0] * np.exp(1j * steps.cumsum(axis=1)), pilots)

    def declared(self, pilots: np.ndarray) -> Slots:
        return self.control._replace(pilots=pilots)


CASES: dict[str, Callable[[Cell], Slots]] = {
    "control": lambda cell: cell.control,
    "interferer_0_db": lambda cell: cell.interfered(0),
    "interferer_20_db": lambda cell: cell.interfered(20),
    "interferer_on_3_blocks": lambda cell: cell.interfered(20, range(2, 5)),
    "noisy_antenna": Cell.noisy_antenna,
    "clipped": Cell.clipped,
    "dc_spur": Cell.spur,
    "interferer_and_spur": lambda cell: cell.interfered(20, slots=cell.spur()),
    "lost_fragment": Cell.lost_fragment,
    "fft_order": Cell.fft_order,
    "swapped_i_and_q": lambda cell: cell.control._replace(received=cell.control.received.conj()),
    "pilot_symbol_not_sent": lambda cell: cell.declared(cell.control.pilots + cell.dmrs((7,))),
    "wrong_scrambling": lambda cell: cell.declared(cell.dmrs()),
    "offset_1400_hz": lambda cell: cell.offset((1400,)),
    "offset_2500_hz_three_symbols": lambda cell: cell.offset((2500,), (2, 7, 11)),
    "opposite_offsets": lambda cell: cell.offset((1000, -1000)),
    "double_symbol": lambda cell: cell.sent(
        np.concatenate(cell.users[:2], axis=-1), cell.dmrs((2, 3), (0, 4))
    ),
    "one_symbol": lambda cell: cell.sent(cell.users[0], cell.dmrs((2,))),
    "hopping": Cell.hopping,
    "one_block": lambda cell: cell.sent(cell.users[0], cell.dmrs(), cell.tone // BLOCK == 4),
    "precoder_every_2_blocks": Cell.precoded,
    "phase_noise_with_ptrs": Cell.phase_noise,
}
