import numpy as np
import pytest
from pytest import approx

from radio.families import PLUTO
from radio.receive.header import guard_band_interference
from radio.receive.symbols import clips
from tests.radio.frames import (
    BACKED_OFF,
    BIN_POWER,
    FULL,
    LEVEL,
    db,
    even_gains,
    four_users,
    gaussian,
    mean_power,
    noise_power,
)

FRAMES = four_users()
LAYOUT = FRAMES.layout


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def with_burst(rng, symbol, snr_db):
    samples = FRAMES.arrive(even_gains())
    samples[80 * symbol :][:80] += gaussian(rng, 80) * np.sqrt(noise_power(snr_db))
    return samples


@pytest.mark.parametrize("snr_db", [10, 40, 70])
def test_valid_frames_in_rayleigh_rooms_raise_no_flag(rng, snr_db):
    for number in range(40):
        arrival = {"delays": rng.uniform(-1, 1, 4), "offsets_hz": rng.uniform(-20, 20, 4)}
        samples = FRAMES.arrive(gaussian(rng, 4, 2), number, **arrival)
        header = FRAMES.read(rng, samples, snr_db, number)
        assert not header.interference and not header.clipped
        assert not guard_band_interference(header, noise_power(snr_db))


@pytest.mark.parametrize(("tag", "amplitude"), [(FULL, 1), (BACKED_OFF, 0.1)])
def test_the_channel_is_each_links_gain_at_the_frames_power_and_middle(rng, tag, amplitude):
    gains = even_gains() * [[1], [0.5], [2], [1]]
    samples = FRAMES.arrive(gains, tag=tag, offsets_hz=[5020, 4980, 5000, 5005]) + 0.01j
    header = FRAMES.read(rng, samples, 40, tag=tag, offset_hz=5000.0)
    truth = gains[..., None] * amplitude * LEVEL * np.sqrt(BIN_POWER)
    assert db(mean_power(header.channel - truth) / noise_power(40)) < -10


def test_the_dc_is_read_down_to_the_noise_however_strong_the_header(rng):
    samples = FRAMES.arrive(even_gains(), tag=BACKED_OFF) + 0.01j
    deviation = np.sqrt(noise_power(60) / 64 / LAYOUT.symbols)
    assert FRAMES.read(rng, samples, 60, tag=BACKED_OFF).dc == approx(0.01j, abs=3 * deviation)


def test_the_noise_is_measured_without_bias(rng):
    samples = FRAMES.arrive(even_gains())
    noise = [FRAMES.read(rng, samples, 40).noise for _ in range(100)]
    assert np.mean(noise) == approx(noise_power(40), rel=4 / np.sqrt(100 * 48))


@pytest.mark.parametrize("value", [2047, -2048, 2047j, -2048j])
def test_one_sample_at_the_converters_limit_counts_as_clipping(rng, value):
    samples = FRAMES.arrive(even_gains()).astype(np.complex64)
    samples[17] = (2046 + 2046j) / 2048
    assert not clips(samples, PLUTO.clip_level)
    samples[17] = value / 2048
    assert FRAMES.reader.read(samples, 0, FULL, 0.0, None).clipped


@pytest.mark.parametrize(
    "symbol",
    [
        LAYOUT.preamble_at + 3,
        *LAYOUT.silence_at,
        LAYOUT.training_at()[2, 1],
        LAYOUT.frame_id_at + 3,
    ],
    ids=["preamble", "silence", "second silence", "training", "frame ID"],
)
def test_foreign_energy_in_one_header_symbol_is_flagged(rng, symbol):
    assert FRAMES.read(rng, with_burst(rng, symbol, 10), 40).interference


def test_foreign_energy_in_the_payload_shows_in_the_guard_band_alone(rng):
    header = FRAMES.read(rng, with_burst(rng, 5, 0), 40)
    assert not header.interference
    assert guard_band_interference(header, noise_power(40))


def test_a_payload_that_does_not_align_is_no_fault(rng):
    header = FRAMES.read(rng, FRAMES.arrive(even_gains(), number=2), 40, number=2)
    assert not header.interference and not guard_band_interference(header, noise_power(40))


@pytest.mark.parametrize(("number", "tag"), [(3, FULL), (1, FULL), (0, BACKED_OFF)])
def test_a_frame_with_another_number_or_tag_is_not_detected(rng, number, tag):
    header = FRAMES.read(rng, FRAMES.arrive(even_gains(), number, tag), 20)
    assert header.interference and not header.sync.detected.any()


def test_a_dead_link_is_not_detected_and_spoils_nothing(rng):
    samples = FRAMES.arrive(even_gains() * [[0], [1], [1], [1]], delays=2, offsets_hz=30)
    header = FRAMES.read(rng, samples, 40)
    assert list(header.sync.detected) == [False, True, True, True] and not header.interference
    assert header.sync.mean_delay_samples == approx(2, abs=0.02)
    assert header.offset_hz == approx(30, abs=1)


def test_no_antenna_is_detected_in_noise_or_in_silence(rng):
    for _ in range(100):
        assert not FRAMES.read(rng, np.zeros(LAYOUT.samples), 20).sync.detected.any()
    header = FRAMES.reader.read(np.zeros(LAYOUT.samples, np.complex64), 0, FULL, 0.0, None)
    assert not header.sync.detected.any() and np.isfinite(header.channel).all()
    assert (header.offset_hz, header.sync.mean_delay_samples) == (0, 0)


def with_echoes(rng, spread_samples, number, tag):
    """Sixteen equally strong paths, centred in the prefix, which fade on each link and mode."""
    delays = np.linspace(-1, 1, 16) * spread_samples * 3**0.5
    paths = (FRAMES.arrive(gaussian(rng, 4, 2) / 4, number, tag, delays=d) for d in delays)
    return sum(paths)


@pytest.mark.parametrize("spread_samples", [3, 5, 8])
@pytest.mark.parametrize("tag", [FULL, BACKED_OFF])
def test_long_echoes_are_not_taken_for_interference(rng, spread_samples, tag):
    for number in range(6):
        header = FRAMES.read(rng, with_echoes(rng, spread_samples, number, tag), 50, number, tag)
        assert not header.interference
        assert not guard_band_interference(header, noise_power(50))


@pytest.mark.parametrize(
    ("symbol", "below_db"),
    [
        (5, 20),
        (LAYOUT.preamble_at + 3, 0),
        (LAYOUT.silence_at[0], 0),
        (LAYOUT.training_at()[2, 1], 0),
        (LAYOUT.frame_id_at + 3, 0),
    ],
    ids=["payload", "preamble", "silence", "training", "frame ID"],
)
def test_a_burst_as_strong_as_the_signal_is_flagged_among_long_echoes(rng, symbol, below_db):
    tag = BACKED_OFF if below_db else FULL
    samples = with_echoes(rng, 5, 0, tag)
    samples[80 * symbol :][:80] += gaussian(rng, 80) * np.sqrt(noise_power(below_db))
    header = FRAMES.read(rng, samples, 50, tag=tag)
    assert header.interference or guard_band_interference(header, noise_power(50))
