"""The channel, measured in the received samples."""

import numpy as np
import pytest
from pytest import approx
from scipy import special, stats

from simulator.air.channel import Room, delay_profile, tapped_delay_line
from simulator.settings import Model, RoomPlan
from testbed.backends import simulated
from testbed.config.run_plan import load_plan
from tests.benches import Trial
from tests.simulator import air_rig
from tests.simulator.air_rig import (
    STEADY,
    Scope,
    chirp,
    db,
    is_uniform,
    lag,
    mean_power,
    response,
    tone,
)

PERIOD = 256
ANTENNAS = 16


def comb_scope(**keys):
    """Each transmit antenna sends its own tone, so one FFT gives every link of a receiver."""
    tones = [tone(antenna, PERIOD) for antenna in range(ANTENNAS)]
    return Scope([*tones], radios=(tuple(range(ANTENNAS)),), gains=None, tick=PERIOD, **keys)


def links(scope, placements, first=0):
    """(placements, antennas) gains, each up to a phase that is the same in every placement."""
    times_s = []
    for placement in range(first, first + placements):
        scope.air.move(placement)
        times_s.append(scope.air.now_s)
        scope.step()
    received = scope.record(placements * PERIOD, times_s[0]).reshape(placements, PERIOD)
    return np.fft.fft(received)[:, :ANTENNAS] / (PERIOD * STEADY[0])


def test_links_are_independent_rayleigh_of_unit_power():
    gains = links(comb_scope(), 256)
    assert stats.kstest(abs(gains.ravel()) ** 2, "expon").pvalue > 1e-3
    assert is_uniform(np.angle(gains).ravel(), -np.pi, np.pi)
    between_antennas = gains.conj().T @ gains / len(gains)
    assert abs(between_antennas - np.eye(ANTENNAS)).max() < 4 / np.sqrt(len(gains))
    assert abs(np.mean(gains[1:] * gains[:-1].conj())) < 4 / np.sqrt(gains.size)


def test_without_doppler_the_channel_is_constant_within_a_placement():
    received = Scope(STEADY, gains=None).record(65_536)
    assert received.std() < 2e-5 * STEADY[0]


@pytest.mark.parametrize("correlation", [0, 0.5, 0.9, 1])
def test_modes_have_unit_power_and_their_correlation(correlation):
    scope = comb_scope(mode_correlation=correlation)
    first = links(scope, 128)
    scope.connect().hold(2)
    scope.settle()
    scope.run(2e-3)
    second = links(scope, 128)
    assert mean_power(second) == approx(1, abs=4 / np.sqrt(second.size))
    measured = np.vdot(first, second) / np.linalg.norm(first) / np.linalg.norm(second)
    assert measured == approx(
        correlation, abs=4 * np.sqrt((1 - correlation**2) / first.size) + 1e-6
    )


def test_link_gains_scale_each_link_by_receiver_and_transmit_antenna():
    gains_db = ((0, -6, -20), (3, -40, 10))
    tones = [tone(100 * antenna) for antenna in range(3)]
    scope = Scope(*tones, receivers=2, link_gain_db=gains_db)
    for receiver, row in enumerate(gains_db):
        spectrum = np.fft.fft(scope.record(4096, receiver=receiver)) / (4096 * STEADY[0])
        assert db(abs(spectrum[[0, 100, 200]]) ** 2) == approx(row, abs=0.01)


def test_link_spread_is_uniform_in_db_on_top_of_the_same_fading():
    plain, spread = (links(comb_scope(link_spread_db=each), 32) for each in (0, 6))
    change_db = db(abs(spread / plain) ** 2).ravel()
    assert abs(change_db).max() <= 6.01
    assert is_uniform(change_db, -6, 6)


@pytest.mark.parametrize(
    ("spread_ns", "rate_hz"), [(50, 10**6), (1400, 10**6), (5000, 10**6), (5000, 4 * 10**6)]
)
def test_the_delay_spread_is_the_rms_width_of_the_mean_power_delay_profile(spread_ns, rate_hz):
    """Responses Δf apart differ in mean square by (2π · Δf · σ)², about their mean delay."""
    length, placements = 512, 400
    sent = chirp(length)
    keys = {"gains": None, "delay_spread_ns": spread_ns, "tick": 2 * length, "rate_hz": rate_hz}
    scope = Scope(sent, **keys)
    start_s = scope.air.now_s
    for placement in range(placements):
        scope.air.move(placement)
        scope.step()
    received = scope.record(placements * 2 * length, start_s).reshape(placements, 2, length)
    responses = response(received[:, 1], sent)[:, np.arange(-100, 100)]
    assert mean_power(responses) == approx(1, abs=4 / np.sqrt(placements))
    one, two = responses[:, 1:], responses[:, :-1]
    correlation = abs(np.vdot(one, two)) / np.linalg.norm(one) / np.linalg.norm(two)
    spread_samples = np.sqrt(1 - correlation**2) * length / (2 * np.pi)
    assert spread_samples / rate_hz * 1e9 == approx(spread_ns, rel=4 / np.sqrt(2 * placements))


@pytest.mark.parametrize("spread_samples", [1e-4, 0.05, 0.7, 1.414, 4.5])
def test_taps_are_independent_and_keep_the_power_and_the_delay_spread(spread_samples):
    delays, powers = delay_profile(spread_samples)
    to_taps, taps = tapped_delay_line(delays), np.arange(delays.size)
    covariance = to_taps.T * powers @ to_taps
    line = covariance.diagonal()
    assert covariance == approx(np.diag(line), abs=1e-9) and line.sum() == approx(1)
    assert line @ (taps - line @ taps) ** 2 == approx(spread_samples**2)


@pytest.mark.parametrize("hop_hz", [0, 3_000_000])
@pytest.mark.parametrize("spread_ns", [50, 900])
def test_radios_without_filters_see_the_same_channel_near_the_carrier(spread_ns, hop_hz):
    def magnitudes(whole_samples):
        model = Model(delay_spread_ns=spread_ns)
        room = Room(model, (2, 3, 2), 915_000_000, 1e6, 7, whole_samples=whole_samples)
        room.place(5, hop_hz)
        return abs(room.gains(0) @ np.exp(-1j * np.outer(room.delays_samples, [0, 1e-4])))

    taps, paths = magnitudes(True), magnitudes(False)
    assert taps[..., 0] == approx(paths[..., 0])
    assert np.diff(taps) == approx(np.diff(paths), abs=1e-6)


def test_doppler_gives_clarkes_autocorrelation():
    scope = comb_scope(doppler_hz=50)
    periods, tracks = 64, []
    for placement in range(24):
        scope.air.move(placement)
        tracks.append(scope.record(periods * PERIOD).reshape(periods, PERIOD))
    gains = np.fft.fft(tracks)[..., :ANTENNAS] / (PERIOD * STEADY[0])
    tolerance = 4 / np.sqrt(gains[:, 0].size)
    assert np.mean(abs(gains) ** 2, axis=(0, 2)) == approx(1, abs=tolerance)
    measured = np.mean(gains * gains[:, :1].conj(), axis=(0, 2))
    lags_s = np.arange(periods) * PERIOD / 1e6
    assert measured == approx(special.j0(2 * np.pi * 50 * lags_s), abs=tolerance)
    # The start of the curve is what spoils alignment: 2 · (1 − J0(x)) ≈ x² / 2.
    step = mean_power(np.diff(gains, axis=1))
    assert step == approx((2 * np.pi * 50 * lags_s[1]) ** 2 / 2, rel=tolerance)


def test_a_time_varying_channel_has_no_steps_between_ticks():
    received = Scope(STEADY, gains=None, doppler_hz=50).record(65_536) / STEADY[0]
    assert abs(np.diff(received)).max() < 4 * 2 * np.pi * 50e-6


def test_a_channel_files_taps_are_used_as_given_in_each_placement_and_mode():
    rng = np.random.default_rng(3)
    taps = rng.standard_normal((2, 1, 1, 2, 5, 2)) @ [0.3, 0.3j]
    taps[0, 0, 0, 0] = [1, 0, 0, 0, 0]
    sent = chirp()
    scope = Scope(sent, gains=taps, delay_spread_ns=500, mode_correlation=1)
    reference = scope.record(sent.size)
    scope.connect()
    for placement, mode in [(0, 2), (1, 1), (1, 2)]:
        scope.air.move(placement)
        scope.controller.hold(mode)
        scope.settle()
        scope.step()
        measured = np.fft.ifft(response(scope.record(sent.size), reference))
        assert measured[:5] == approx(taps[placement, 0, 0, mode - 1], abs=1e-4)
        assert abs(measured[5:]).max() < 1e-4


def test_the_file_that_a_bench_names_gives_the_gains_in_the_samples(tmp_path, monkeypatch):
    gains = np.array([[0.1, 0.2j], [-0.3, 0.4]])
    np.save(tmp_path / "h.npy", gains[None, :, :, None] * [1, 0.5])
    plan = load_plan("sim-ideal", {"scheme.users": 2, "simulator.channel_file": tmp_path / "h.npy"})
    monkeypatch.setattr(air_rig, "build_air", lambda **_: simulated.build_air(plan, firmware=False))
    scope = Scope(tone(1), tone(2))
    spectra = np.fft.fft([scope.record(4096, scope.start_s, n) for n in range(2)])
    assert abs(spectra[:, 1:3]) / (4096 * STEADY[0]) == approx(abs(gains), abs=1e-4)


def test_each_transmit_antenna_has_its_own_link_whichever_radio_drives_it():
    gains = np.reshape([0.1, 0.2, 0.3], (3, 1, 1))
    scope = Scope([tone(3), tone(1)], tone(2), radios=((2, 0), (1,)), gains=gains)
    spectrum = abs(np.fft.fft(scope.record(4096))) / (4096 * STEADY[0])
    assert spectrum[1:4] == approx([0.1, 0.2, 0.3], abs=1e-5)


def magnitudes(seed, **keys):
    scope = Scope(STEADY, gains=None, receivers=4, seed=seed, **keys)
    scope.air.move(7)
    now_s = scope.air.now_s + 1e-4
    return np.array([abs(scope.record(64, now_s, n)).mean() for n in range(4)])


@pytest.mark.parametrize(
    "keys",
    [
        {"crystal_ppm": 25, "crystal_walk_ppm": 0.01, "crystal_ramp_ppm_per_s": 0.002},
        {"crystal_ppm": 25, "shared_clock": True},
        {"controller_ppm": 3000, "fractional_start": True, "phase_noise_deg": 0.3},
        {"doppler_hz": 0.5},
    ],
)
def test_a_placements_channels_do_not_depend_on_the_clocks(keys):
    assert magnitudes(1, **keys) == approx(magnitudes(1), rel=0.01)


def test_a_placements_channels_depend_on_the_seed_and_not_on_earlier_placements():
    assert magnitudes(2) != approx(magnitudes(1), rel=0.1)
    assert links(comb_scope(), 1, first=5)[0] == approx(links(comb_scope(), 6)[5], abs=1e-4)


def hop(scope, hop_hz):
    for device in scope.air.devices:
        device.tx_lo_hz = device.rx_lo_hz = device.rx_lo_hz + hop_hz
    scope.step()


def test_a_flat_channel_is_the_same_on_every_carrier():
    scope = Scope(STEADY, gains=None, receivers=4)
    before = abs(scope.levels())
    for hop_hz in (100_000, 5_000_000):
        hop(scope, hop_hz)
        assert abs(scope.levels()) == approx(before, abs=1e-4)


@pytest.mark.parametrize(
    "keys",
    [
        {"gains": None, "delay_spread_ns": 900},
        {"gains": [0.5, 0.6j, -0.3]},
        {"gains": None, "room": RoomPlan(size_m=(60, 40, 10), reflection=0.9)},
    ],
    ids=["rayleigh", "file", "room"],
)
@pytest.mark.parametrize("hop_hz", [100_000, -300_000])
def test_a_hop_slides_the_band_along_the_same_response(keys, hop_hz):
    sent = chirp(1000)  # bins of 1 kHz
    scope = Scope(sent, **keys)
    before = abs(response(scope.record(1000), sent))
    hop(scope, hop_hz)
    after = abs(response(scope.record(1000), sent))
    shared = np.arange(-100, 100)
    assert after[shared] == approx(before[shared + hop_hz // 1000], abs=0.01 * before.max())
    assert after[shared] != approx(before[shared], abs=0.02 * before.max())


def test_a_run_that_hops_stays_at_one_position():
    hops = {"move": "hop", "hop_band_hz": [914e6, 916e6], "placements": 3, "baselines": []}
    keys = {f"experiment.{key}": value for key, value in hops.items()}
    trial = Trial("sim-ideal", keys | {"scheme.users": 2, "experiment.power_db": [-10, 0]})
    first, carriers = trial.air.room.gains(0), set()
    while not trial.coordinator.finished:
        trial.step()
        carriers.add(trial.air.devices[-1].rx_lo_hz)
        assert (trial.air.room.gains(0) == first).all()
    assert len(carriers) == 3


@pytest.mark.usefixtures("own_seeds")
def test_rayleigh_draws_are_those_that_stored_runs_were_made_with():
    """A resumed run must find its placements again. The values are release 0.1.0's."""
    model = Model(delay_spread_ns=50, doppler_hz=3, link_spread_db=2, mode_correlation=0.2)
    room = Room(model, (2, 3, 2), 915_000_000, 1e6, seed=7)
    room.place(5, 0)
    assert [room.gains(time_s)[1, 2, 1, 0] for time_s in (0, 0.1)] == approx(
        [0.4079871 + 0.6265809j, -1.2563888 + 0.2448526j]
    )


def test_a_later_tap_arrives_later():
    sent = chirp()
    first, third = (Scope(sent, gains=taps).record(4096) for taps in ([1, 0, 0], [0, 0, 1]))
    assert lag(third, first) == approx(2, abs=1e-3)
