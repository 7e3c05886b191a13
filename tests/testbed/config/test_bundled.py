from pathlib import Path

import pytest
from msgspec.structs import replace

from testbed.config.bench import bundled_benches, bundled_path, read_bench, write_starter
from testbed.config.run_plan import load_bench
from testbed.errors import InputError

CARRIER = {"radio.carrier_hz": 2.44e9}
LAB = ["lab-four-antennas", "lab-four-users", "lab-several-hosts", "lab-three-users", "lab-usrp"]
SIMULATED = [
    "emulated",
    "emulated-soapy",
    "sim-ideal",
    "sim-pluto",
    "sim-pluto-shared-clock",
    "sim-four-antennas",
    "sim-room",
]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_documented_benches_are_bundled():
    assert bundled_benches() == sorted([*LAB, *SIMULATED, "sim-broadcast", "lab-two-plutos"])


@pytest.mark.parametrize("name", SIMULATED)
def test_simulated_benches_take_any_number_of_users(name):
    bench = load_bench(name.upper(), ["scheme.users=6"])
    assert (bench.name, len(bench.transmitters), len(bench.receivers)) == (name, 6, 6)


def test_the_pluto_benches_model_the_same_hardware():
    pluto, shared, emulated = map(load_bench, ["sim-pluto", "sim-pluto-shared-clock", "emulated"])
    assert emulated.simulator == pluto.simulator
    assert shared.simulator == replace(pluto.simulator, shared_clock=True)
    for bench in shared, emulated:
        assert (bench.frame, bench.radio, bench.sync) == (pluto.frame, pluto.radio, pluto.sync)
        assert replace(bench.experiment, placements=30) == pluto.experiment


@pytest.mark.parametrize("name", LAB)
def test_lab_benches_are_refused_until_filled_in(name):
    with pytest.raises(InputError, match="placeholder"):
        load_bench(name, CARRIER)
    path = write_starter(name)
    path.write_text(
        path.read_text().replace("FILL-IN-", "a.invalid-").replace("FILL-IN:", "a.invalid:")
    )
    with pytest.raises(InputError, match=r"radio\.carrier_hz"):
        load_bench(path)
    experiment, pluto = load_bench(path, CARRIER).experiment, load_bench("sim-pluto").experiment
    assert (experiment.power_db, experiment.window_db) == (pluto.power_db, pluto.window_db)
    assert experiment.baselines == ("all",) and experiment.choose_modes


def test_two_plutos_run_the_simulated_broadcast_once_filled_in():
    with pytest.raises(InputError, match="placeholder"):
        load_bench("lab-two-plutos", CARRIER)
    path = write_starter("lab-two-plutos")
    path.write_text(path.read_text().replace("FILL-IN-", "host.invalid-"))
    lab, simulated = load_bench(path, CARRIER), load_bench("sim-broadcast")
    assert (lab.scheme, lab.experiment) == (simulated.scheme, simulated.experiment)
    assert [entry.antennas for entry in lab.transmitters] == [(1, 2)] and len(lab.receivers) == 1


def test_a_misspelt_bench_gets_the_nearest_name():
    for call in load_bench, write_starter:
        with pytest.raises(InputError, match=r"Did you mean sim-pluto\?"):
            call("sim-plutto")


def test_a_run_folder_does_not_hide_the_bench_of_its_name():
    Path("sim-ideal").mkdir()
    assert load_bench("sim-ideal").name == "sim-ideal"


@pytest.mark.parametrize(
    ("name", "written", "source"),
    [
        (None, "bench.toml", "sim-ideal"),
        ("office", "office.toml", "sim-ideal"),
        ("office.toml", "office.toml", "sim-ideal"),
        ("Sim-Pluto", "sim-pluto.toml", "sim-pluto"),
    ],
)
def test_a_starter_bench_is_a_copy_and_never_overwrites_a_file(name, written, source):
    assert write_starter(name) == Path(written)
    assert read_bench(Path(written)) == read_bench(bundled_path(source))
    Path(written).write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        write_starter(name)
    assert Path(written).read_text() == "mine"
