"""These tests only load benches: no address in them is contacted."""

import numpy as np
import pytest

import testbed
from testbed.config.run_plan import load_bench, load_plan
from testbed.errors import InputError

FILLED_IN = [
    "radio.carrier_hz=915e6",
    "transmitters.1.uri=ip:127.0.0.1",
    "transmitters.2.uri=ip:127.0.0.2",
    "receivers.1.uri=ip:127.0.0.3",
    "receivers.1.port=controller",
]
HOP = "experiment.move=hop"


def load_lab(*overrides):
    return load_bench("lab-four-users", [*FILLED_IN, *overrides])


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["radio.carrier_hz="], "radio.carrier_hz: missing"),
        (["radio.tx_gain_db="], "radio.tx_gain_db: missing"),
        (["receivers.1.port="], "receivers.1.port: missing"),
        (["transmitters.2.uri=ip:fill-in"], "transmitters.2.uri: .* placeholder"),
        (["receivers.1.uri=IP:127.0.0.2"], "receivers.1.uri: .* also transmitters.2.uri"),
        (["transmitters.2.antennas=[2, 4]"], "antenna 2 is listed twice"),
        (["transmitters.2.antennas=[3]"], "none feeds transmit antenna 4"),
        (["transmitters.2.antennas=[3, 5]"], "no transmit antenna 5"),
        (["transmitters.2.gain_db=[-5]"], "one gain for each"),
        ([f"receivers.{n}.port={n}" for n in range(2, 6)], "need 1 to 4"),
        (["receivers.1.identity=a", "receivers.2.identity=a"], "identity: 'a' is given twice"),
        (["scheme.construction=grouped", "scheme.modes=4"], "uses 4 modes, but 2 are listed"),
        (["antenna.pin_levels=['10', '10']"], "'10' is given twice"),
        (["experiment.power_db=[0, -10, 0]"], "power_db: .* twice"),
        (["experiment.baselines=['tdma', 'TDMA']"], "baselines: 'tdma' is given twice"),
        (["experiment.window_db=[30, 10]"], "the lower one first"),
        ([HOP], "hop_band_hz: missing"),
        ([HOP, "experiment.hop_band_hz=[863e6, 870e6]"], "does not hold the signal"),
        ([HOP, "experiment.hop_band_hz=[914.8e6, 928e6]"], "does not hold the signal"),
        (["simulator.tx_crystal_ppm=[1, 2, 3, 4]"], r"per transmitting radio \(2\), got 4"),
        (["simulator.rx_crystal_ppm=[1, 2]"], r"per receiver \(1\)"),
        (["simulator.rx_controller_ppm=[1, 2]"], r"per receiver \(1\)"),
        (["simulator.link_gain_db=[[0, 0, 0]]"], r"gain per transmit antenna \(4\)"),
        (["simulator.serial_delay_ms=[16, 1]"], "shortest delay first"),
        (["simulator.faults=[{kind='reboot', node=2}]"], "no receiver 2"),
        (["simulator.faults=[{kind='underflow', node=5}]"], "no transmit antenna 5"),
        (["backend=sim", "simulator.channel_file=gone.npz"], "no file .*gone.npz"),
        (["receivers.1.remote=true"], "network.coordinator: missing"),
        (["receivers.1.remote=true", "backend=sim"], 'needs backend = "lab"'),
        (["network.coordinator=127.0.0.1:5555"], "tcp://HOST:PORT"),
        (["network.coordinator=tcp://127.0.0.1:70000"], "tcp://HOST:PORT"),
        (["network.coordinator=tcp://FILL-IN:5555"], "placeholder"),
        (["network.coordinator=tcp://0.0.0.0:5555"], "network.keys: missing"),
        (["network.coordinator=tcp://127.0.0.1.invalid:5555"], "network.keys: missing"),
    ],
)
def test_keys_that_contradict_each_other_are_refused(overrides, message):
    with pytest.raises(InputError, match=f"^lab-four-users: .*{message}"):
        load_lab(*overrides)


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost", "[::1]"])
def test_loopback_needs_no_keys(host):
    assert load_lab(f"network.coordinator=tcp://{host}:5555").network.keys is None


def test_a_remote_device_may_have_the_address_of_a_local_one():
    bench = load_lab(
        "receivers.1.uri=ip:127.0.0.1",
        "receivers.1.remote=true",
        "network.coordinator=tcp://host.invalid:5555",
        "network.keys=keys",
    )
    assert bench.receivers[0].uri == bench.transmitters[0].uri


def test_a_band_that_just_holds_the_signal_is_accepted():
    bench = load_lab(HOP, "experiment.hop_band_hz=[914.5e6, 928e6]")
    assert bench.experiment.hop_band_hz == (914_500_000, 928_000_000)


@pytest.mark.parametrize(
    ("override", "key"),
    [
        ("antenna.modes=8", "antenna.modes"),
        ("antenna={modes=3, pin_levels=['00', '10']}", "antenna.pin_levels"),
        ("radio.carrier_hz=28e9", "radio.carrier_hz"),
        ("radio.sample_rate_hz=100e6", "radio.sample_rate_hz"),
        ("radio.tx_gain_db=30", "radio.tx_gain_db"),
        ("radio.sample_rate_hz=20e6", "frame.symbols_per_slot"),
    ],
)
def test_a_limit_of_the_hardware_binds_a_run_and_not_a_calculation(tmp_path, override, key):
    with pytest.raises(InputError, match=key):
        load_plan("sim-ideal", [override])
    overrides = [override, "experiment.placements=20", "experiment.baselines=[tdma]"]
    run = testbed.calculate("sim-ideal", tmp_path / "out", overrides=overrides, report=False)
    assert run.summary["curves"]["bia"]["dof"] == pytest.approx(4 / 3, abs=0.01)


@pytest.mark.parametrize(
    ("overrides", "key"),
    [
        ({"scheme.label": "x" * 20_000}, "scheme.label"),
        ({"curves": [{"name": "a", "label": "x" * 20_000}]}, "curves.1.label"),
        ({"scheme.label": "TDMA"}, "scheme.label"),
        ({"curves": [{"name": "a", "label": "ofdma "}]}, "curves.1.label"),
        ({"scheme.label": "Mine", "curves": [{"name": "mine"}]}, "curves.1.label"),
        ({"curves": [{"name": "a"}, {"name": "b", "label": "a"}]}, "curves.2.label"),
        ({"curves": [{"name": "paired"}, {"name": "Alignment"}]}, "curves.2.label"),
    ],
)
def test_a_label_that_is_too_long_or_another_curves_is_refused(overrides, key):
    with pytest.raises(InputError, match=key):
        load_bench("sim-ideal", overrides)


def test_a_stored_bench_keeps_the_labels_with_which_it_ran(tmp_path):
    (path := tmp_path / "b.toml").write_text('scheme.label = "TDMA"\nversions.numpy = "2"')
    assert load_bench(path, ["seed=2"]).scheme.label == "TDMA"


@pytest.fixture
def three_placements(tmp_path):
    np.save(tmp_path / "h.npy", np.random.default_rng(0).normal(size=(3, 2, 2, 2, 2)) @ [1, 1j])
    return {"scheme.users": 2, "simulator.channel_file": tmp_path / "h.npy"}


@pytest.mark.parametrize("command", [testbed.run, testbed.calculate])
def test_hops_over_given_channels_are_refused(command, three_placements, tmp_path):
    hops = {"experiment.move": "hop", "experiment.hop_band_hz": [902e6, 928e6]}
    with pytest.raises(InputError, match=r"experiment\.move"):
        command("sim-ideal", tmp_path / "out", overrides=three_placements | hops)
    assert not (tmp_path / "out").exists()


def test_a_stored_bench_may_hop_over_its_own_channels(three_placements, tmp_path):
    run = testbed.calculate("sim-ideal", tmp_path / "out", overrides=three_placements, report=False)
    hop = 'move = "hop"\nhop_band_hz = [902e6, 928e6]'
    (path := run.folder / "bench.toml").write_text(path.read_text().replace('move = "prompt"', hop))
    assert load_plan(path).bench.experiment.move == "hop"
    with pytest.raises(InputError, match=r"experiment\.move"):
        load_plan(path, three_placements)


@pytest.mark.parametrize("asked", [{}, {"experiment.placements": 4}])
def test_a_calculation_says_that_a_file_is_short_only_if_more_was_asked(
    three_placements, tmp_path, caplog, asked
):
    run = testbed.calculate(
        "sim-ideal", tmp_path / "out", overrides=three_placements | asked, report=False
    )
    assert run.summary["placements"] == 3
    assert ("no more are run" in caplog.text) == bool(asked)
