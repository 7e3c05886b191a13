"""The broadcast channel through real frames, and through everything that takes a scheme."""

import numpy as np
import pytest
from pytest import approx

import testbed
from scheme import broadcast
from testbed.measurement.summary import Summary
from tests.benches import Trial
from tests.closed_forms import broadcast_sum_rate
from tests.radio.frames import gaussian

SEPARATE = [{"antennas": [1]}, {"antennas": [2]}]
SMALL = {
    "scheme.users": 2,
    "experiment.placements": 2,
    "experiment.power_db": [-30, -10],
    "experiment.frames_per_point": 1,
    "experiment.baselines": ["alamouti"],
    "simulator.controller_boot_s": 0,
}


def on_channels(tmp_path, h, bench="sim-ideal", **keys):
    """A summary on (placements, users, antennas, modes) channels. `keys` have _ for the dot."""
    np.save(tmp_path / "h.npy", h)
    overrides = SMALL | {"simulator.channel_file": tmp_path / "h.npy", "antenna.modes": h.shape[3]}
    overrides |= {"scheme.construction": "broadcast", "scheme.users": h.shape[1]}
    overrides |= {"scheme.transmit_antennas": h.shape[2], "experiment.placements": len(h)}
    overrides |= {"experiment.choose_modes": False}
    own = {key.replace("_", ".", key != "transmitters"): value for key, value in keys.items()}
    return Summary.of(Trial(bench, overrides | own).summary())


@pytest.mark.parametrize(("antennas", "equaliser"), [(2, "zf"), (2, "sic"), (3, "sic")])
def test_frames_carry_the_rates_of_the_closed_forms(antennas, equaliser, tmp_path):
    h = gaussian(np.random.default_rng(1), 2, 3, antennas, antennas)
    summary = on_channels(tmp_path, h, experiment_equaliser=equaliser)
    for name, form in ("bia", equaliser), ("alamouti", "alamouti"):
        expected = [broadcast_sum_rate(form, h, snr) for snr in (1e3, 1e5)]
        assert summary.curves[name].sum_rate == approx(expected, rel=0.03)
    assert (summary.still_limit is None) == (antennas == 2)


def decision_feedback_ber(h, snr, rng, draws=4000):
    """Uncoded QPSK through the MMSE-DFE of (…, n, n) channels, by a QR factorisation.

    It detects stream 1 first (Wübben, Böhnke, Kühn and Kammeyer, IEEE VTC 2003).
    """
    h, size = h[..., ::-1] * snr**0.5, h.shape[-1]
    q, r = np.linalg.qr(np.concatenate([h, np.broadcast_to(np.eye(size), h.shape)], axis=-2))
    sent = rng.choice([-1.0, 1.0], (*h.shape[:-1], 2 * draws)).view(complex) / 2**0.5
    z = q[..., :size, :].conj().swapaxes(-1, -2) @ (h @ sent + gaussian(rng, *sent.shape))
    decided = np.zeros_like(sent)
    for n in reversed(range(size)):
        rest = (z - r @ decided)[..., n, :] / r[..., n, n, None]
        decided[..., n, :] = np.sign(rest.view(float)).view(complex) / 2**0.5
    return np.mean(decided.view(float) * sent.view(float) < 0)


def test_sic_counts_the_bit_errors_of_cancelling_with_its_own_decisions(tmp_path):
    rng = np.random.default_rng(6)
    h = 1 + 0.15 * gaussian(rng, 2, 2, 2, 2)  # Alike columns spread each error.
    keys = {"experiment_power_db": [-40], "experiment_frames_per_point": 4}
    summary = on_channels(tmp_path, h, experiment_equaliser="sic", **keys)
    # The shared slot has half the power, and the subtracted slot adds half its noise to it.
    expected = decision_feedback_ber(h.swapaxes(-1, -2) / np.sqrt([[3], [1]]), 100, rng)
    # Estimating the channel adds errors. Cancelling the known symbols would remove a third.
    assert 0.92 < summary.main.ber[0] / expected < 1.35


@pytest.mark.parametrize(("antennas", "snr_db"), [(2, 10), (2, 20), (3, 20)])
def test_a_calculation_counts_the_bit_errors_of_wrong_decisions_too(antennas, snr_db, tmp_path):
    rng = np.random.default_rng(7)
    h = gaussian(rng, 300, 2, antennas, antennas)
    keys = {"experiment.power_db": [snr_db - 60], "experiment.choose_modes": False}
    options = {"scheme": broadcast(2, antennas), "channels": h, "equaliser": "sic", "report": False}
    run = testbed.calculate("sim-ideal", tmp_path, overrides=keys, **options)
    shared_slots = np.array([[3]] * (antennas - 1) + [[1]])
    expected = decision_feedback_ber(
        h.swapaxes(-1, -2) / shared_slots**0.5, 10 ** (snr_db / 10), rng, 500
    )
    assert run.typed_summary.main.ber[0] == approx(expected, rel=0.2)


def test_a_gain_that_was_set_before_the_antenna_locked_clips_no_frame(tmp_path):
    h = np.tile([[0.2, 1.6j], [0.25, -1.2]], (1, 2, 1, 1)) * [[[[1, 1]]], [[[8, 1 / 8]]]]
    keys = {"experiment_power_db": [0], "experiment_choose_modes": True}
    assert not on_channels(tmp_path, h, experiment_frames_per_point=4, **keys).lost_frames


def test_separate_radios_cost_neither_alignment_nor_alamoutis_code_much(tmp_path):
    h = gaussian(np.random.default_rng(2), 3, 2, 2, 2)
    keys = {"experiment_power_db": [-10], "experiment_frames_per_point": 4}
    one = on_channels(tmp_path, h, "sim-broadcast", **keys)
    two = on_channels(tmp_path, h, "sim-broadcast", transmitters=SEPARATE, **keys)
    for name, curve in one.curves.items():
        assert two.curves[name].sum_rate == approx(curve.sum_rate, rel=0.025)


def test_the_crystals_wander_in_a_long_frame_costs_a_baseline_little(tmp_path):
    h = 1 + 0.2 * gaussian(np.random.default_rng(5), 2, 2, 2, 2)
    keys = {"experiment_power_db": [-10], "experiment_frames_per_point": 6}
    keys |= {"experiment_baselines": ["ofdma"], "transmitters": SEPARATE}
    short, long = (
        on_channels(tmp_path, h, "sim-broadcast", frame_duration_ms=ms, **keys).curves["ofdma"]
        for ms in (10, 35)
    )
    assert long.sum_rate == approx(short.sum_rate, rel=0.015)


def test_a_preamble_that_rings_into_a_much_stronger_mode_is_no_foreign_burst(tmp_path):
    h = np.tile([[0.2, 1.6j], [0.25, -1.2]], (2, 4, 1, 1))
    keys = {"experiment_power_db": [-30, -20], "experiment_frames_per_point": 2}
    keys |= {"experiment_choose_modes": True}
    summary = on_channels(tmp_path, h, "sim-broadcast", **keys)
    assert not summary.lost_frames
    assert summary.placements == 2  # The gain is first set in the weak mode, and must come down.


def test_no_win_is_claimed_below_the_limit_for_still_antennas(tmp_path):
    h = np.exp(1j * np.angle(gaussian(np.random.default_rng(3), 8, 2, 3, 3)))
    h[:, 0, :2, 0] *= 0.01  # Alamouti's code serves user 1 from these two antennas.
    h[:, 1, 1, 0] *= 10  # It does not use this one for user 2.
    h[..., 1:] *= 0.3
    summary = on_channels(tmp_path, h, experiment_power_db=[-40], experiment_equaliser="sic")
    limit = np.log2(1 + 100 * (np.abs(h[..., 0]) ** 2).sum(axis=-1)).mean()
    assert summary.still_limit.sum_rate == approx([limit], rel=0.02)
    assert summary.curves["alamouti"].sum_rate < summary.main.sum_rate
    assert summary.gain.over == summary.verdict.over == "limit" and summary.gain.ratio < 1


def test_one_receiver_takes_every_users_part_and_chooses_its_best_modes(tmp_path):
    h = 0.5 + gaussian(np.random.default_rng(4), 1, 2, 2, 4) * 0.1
    h[..., 2:] = [[2, 0], [0, 2]]
    h[..., 3] += 0.5
    keys = {"experiment_choose_modes": True, "experiment_equaliser": "sic"}
    summary = on_channels(tmp_path, h, "sim-broadcast", **keys)
    for user in summary.main.users:
        assert set(user.chosen_modes) <= {"3 4", "4 3"}
    assert [user.chosen_modes for user in summary.curves["alamouti"].users] == [{"4": 1}] * 2
    fewer = Summary.of(Trial("sim-broadcast", SMALL | {"receivers": [{}]}).summary())
    assert (fewer.receivers, len(fewer.main.users), fewer.lost_frames) == (1, 2, {})
    assert fewer.main.sum_rate == approx(fewer.main.ideal_sum_rate, rel=0.12)


def test_a_recorded_broadcast_replays_to_the_same_rates_and_has_a_report(tmp_path):
    keys = SMALL | {"scheme.transmit_antennas": 3, "antenna.modes": 3}
    keys["transmitters"] = [{"antennas": [1, 2]}, {"antennas": [3]}]
    run = testbed.run(
        "sim-broadcast", tmp_path / "run", overrides=keys, record=True, processes=False
    )
    again = testbed.replay(run.folder, tmp_path / "again", report=False)
    for name, rates in run.rates.items():
        assert again.rates[name] == approx(rates, rel=1e-3)
    limit = run.typed_summary.still_limit
    assert f"{limit.sum_rate[-1]:.2f}" in (run.folder / "report.html").read_text()
    assert run.summary["curves"]["limit"]["sum_rate"] == approx(limit.sum_rate)


def test_files_arrive_by_mmse_where_the_bench_asks_for_sic(tmp_path):
    files = [tmp_path / "a.bin", tmp_path / "b.bin"]
    for user, file in enumerate(files):
        file.write_bytes(np.random.default_rng(user).bytes(2000))
    for construction in "broadcast", "alamouti":
        overrides = {"scheme.users": 2, "scheme.construction": construction}
        out = tmp_path / construction
        done = testbed.send("sim-broadcast", files, out, overrides=overrides, processes=False)
        assert [file.read_bytes() for file in done.files] == [file.read_bytes() for file in files]
        assert any("MMSE" in note for note in done.notes)
