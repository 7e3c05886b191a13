"""The baselines and the choice of modes, as real frames against an independent calculation."""

import numpy as np
import pytest

import testbed
from radio.frame import ofdm
from radio.transmit.frames import FrameBuilder
from scheme import Scheme
from testbed.config.run_plan import load_plan
from testbed.storage.records import FrameResult
from tests import closed_forms
from tests.benches import Trial
from tests.radio.frames import FULL_POWER, gaussian

ALL = {"experiment.baselines": ["tdma", "ofdma", "tin", "static"]}
CHOOSING = {"antenna.modes": 4, "experiment.choose_modes": True}


@pytest.mark.parametrize(
    ("users", "more"),
    [
        (4, {"experiment.choose_modes": False}),
        (5, CHOOSING),
        (3, CHOOSING | {"receivers": [{}, {}]}),
    ],
    ids=["no choice", "four antennas", "four antennas at fewer receivers"],
)
def test_every_curve_is_within_3_percent_of_its_formula(users, more, tmp_path):
    h = gaussian(np.random.default_rng(users), 3, users, users, 4)
    np.save(tmp_path / "h.npy", h[..., : more.get("antenna.modes", 2)])
    overrides = {
        "scheme.users": users,
        "simulator.channel_file": tmp_path / "h.npy",
        "experiment.power_db": [-40, -20],
        "experiment.window_db": [20, 40],
    }
    curves = Trial("sim-ideal", ALL | overrides | more).summary()["curves"]
    played = h[:, np.arange(users) % len(more.get("receivers", range(users)))]
    for name, curve in curves.items():
        expected = [closed_forms.sum_rate(name, played, snr, users != 4) for snr in (1e2, 1e4)]
        assert curve["sum_rate"] == pytest.approx(expected, rel=0.03), name
        assert curve["ideal_sum_rate"] == pytest.approx(expected, rel=0.03), name
        assert curve["frames_lost"] == 0


@pytest.mark.parametrize("users", range(2, 17))
def test_ofdma_users_share_no_subcarrier_and_each_sends_at_full_power(users):
    plan = load_plan("sim-pluto", CHOOSING | {"scheme.users": users})
    waveform, curve = plan.waveform, plan.curve_index("ofdma")
    rows = np.r_[plan.layout.payload_at(waveform.cycle[curve]).ravel(), *plan.layout.training_at()]
    frames = [FrameBuilder(waveform, user).loaded(curve, 5)[rows] for user in range(users)]
    bins = np.abs(np.fft.fft([ofdm.windows(frame, 16) for frame in frames], norm="ortho")) ** 2
    assert bins.mean(axis=2) == pytest.approx(FULL_POWER, rel=1e-4)
    occupied = bins[..., ofdm.USED_BINS] > 1e-6
    assert (occupied.sum(axis=0) == 1).all()
    assert occupied.mean(axis=(1, 2)) == pytest.approx(1 / users)


def test_a_choice_is_stored_and_replayed_and_all_modes_are_kept(tmp_path):
    overrides = {
        "scheme.users": 2,
        "experiment.placements": 2,
        "experiment.power_db": [-10],
        "experiment.frames_per_point": 1,
        "simulator.controller_boot_s": 0,
    }
    quick = {"processes": False, "report": False}
    run = testbed.run(
        "sim-four-antennas", tmp_path / "a", overrides=overrides, record=True, **quick
    )
    again = testbed.replay(run.folder, tmp_path / "b", report=False)
    assert run.channels.shape[3] == 4
    for name, rates in run.rates.items():
        assert again.rates[name] == pytest.approx(rates)
    strongest = np.einsum("pkkms->pkm", np.abs(run.channels) ** 2).argmax(axis=-1) + 1
    assert (again.modes["tdma"][..., 0] == strongest).all()


def test_equal_modes_at_10_db_score_no_more_than_their_ideal():
    overrides = {
        "simulator.mode_correlation": 0.98,
        "experiment.power_db": [-50],
        "experiment.placements": 8,
        "experiment.baselines": [],
    }
    curve = Trial("sim-ideal", overrides).summary()["curves"]["bia"]
    assert curve["sum_rate"][0] < 1.03 * curve["ideal_sum_rate"][0]


def test_a_user_with_fewer_symbols_and_complex_weights_is_decoded(tmp_path):
    scheme = Scheme([[1, 1, 1], [1, 1, 1]], [[[1, 1j, 0], [1, -1j, 0]], [[1, 0.5, -2]]])
    (tmp_path / "mine.json").write_text(testbed.scheme_json(scheme))
    overrides = {"scheme.file": tmp_path / "mine.json", "experiment.power_db": [-20, 0]}
    trial = Trial("sim-ideal", overrides | {"experiment.placements": 1})
    assert trial.summary()["curves"]["bia"]["dof"] == pytest.approx(1, abs=0.03)
    first, second = next(f for f in trial.of(FrameResult) if f.curve == "bia").users
    assert first.bits == 2 * second.bits
