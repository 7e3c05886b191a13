import os
import subprocess
import sys
import tomllib
from pathlib import Path

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scheme import Scheme, grouped, paired, tdma
from testbed.commands.sweep.grid import grid_points
from testbed.config.bench import Bench, bench_toml, read_bench
from testbed.config.request import Request
from testbed.config.run_plan import load_bench, load_plan, resolve
from testbed.config.scheme_file import scheme_json
from testbed.errors import InputError

CLEAN = """# Büro, 2 µs
backend = "sim"
[scheme]
users = 6
construction = "grouped"
modes = 3
[experiment]
power_db = [-20, -10, 0]
baselines = ["tdma"]
[radio]
carrier_hz = 868000000
[[simulator.faults]]
kind = "reboot"
"""


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("bench") / "mine.toml"

    def load(content, *overrides):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_bench(path, overrides)

    return load


def test_loading_fills_in_the_name_devices_carrier_and_gains(load):
    bench = load("[scheme]\nusers = 3")
    assert (bench.name, bench.radio.carrier_hz, len(bench.receivers)) == ("mine", 915_000_000, 3)
    assert [(entry.antennas, entry.gain_db) for entry in bench.transmitters] == [
        ((user,), (-10.0,)) for user in (1, 2, 3)
    ]
    assert resolve(Request.of(load(CLEAN)), hardware=False).scheme == grouped(6, 3)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("Büro, 2 µs", "実験室の表").encode("shift-jis"),
        CLEAN.upper(),
        CLEAN.replace(" = ", "\xa0=\xa0"),
        CLEAN.replace("868000000", "868e6").replace("users = 6", "users = 6.0"),
        CLEAN.replace("carrier_hz", "carrier-hz"),
        CLEAN.replace("-20, -10, 0", "0, -10, -20"),
        CLEAN.replace('["tdma"]', '"tdma"'),
    ],
    ids=range(10),
)
def test_encoding_case_and_number_style_do_not_change_a_bench(load, content):
    assert load(content) == load(CLEAN)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[scheme]\nuser = 4", r"scheme.user: unknown key. Did you mean users\?"),
        ("[simulater]", r"Did you mean simulator\?"),
        ("[radio]\ncarrier = 915e6", r"Did you mean carrier_hz\?"),
        ("[experiment]\nsnr_db = 4", "belongs in simulator"),
        ("[sync]\nseed = 4", "belongs at the top"),
        ('scheme.construction = "pared"', r"scheme.construction: 'pared'.*Did you mean paired\?"),
        ("seed = 1\nSeed = 2", "seed: given twice"),
        ("radio.carrier_hz = 915", "for 915 MHz write 915e6"),
        ("radio.carrier_hz = 2.4", "for 2.4 GHz write 2.4e9"),
        ('simulator.snr_db = "40,5"', "decimal point, not a comma"),
        ("simulator.evm_db = nan", "evm_db: .*got nan"),
        ("simulator.snr_db = inf", "at most 100"),
        ("simulator.evm_db = 1" + "0" * 400, "over 30 digits"),
        ("experiment.placements = true", "number, got true"),
        ("format = true", "expected 2, got true"),
        ("sync.closed_loop = 0", "true or false"),
        ("scheme.users = 4.5", "whole number"),
        ("scheme.users = 17", "at most 16"),
        ("radio.buffer_samples = 2001", "multiple of 2"),
        ("experiment.power_db = [-10, 5]", "power_db.2: .*at most 0"),
        ("experiment.window_db = [10,5, 30]", "give two SNRs"),
        ("[[transmitters]]\nuri = 'x'", "transmitters.1.antennas: missing"),
        ('scheme.file = "data\\new.json"', "write / for"),
        ("future = 1\nformat = 3", "format: 3 is newer"),
        ("antenna.pin_levels = [10, 11]", "pin_levels.1: .*in quotes"),
        ("simulator.evm_db = -40", "sign is wrong, write 40"),
        ("radio.tx_gain_db = 30", "sign is wrong, write -30"),
        ("scheme = 4", "expected a table"),
        ("scheme.modes = 3", "only grouped"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_an_invalid_bench_is_refused_with_its_file_key_and_fix(load, content, message):
    with pytest.raises(InputError, match=f"mine.toml: .*{message}"):
        load(content)


@pytest.mark.parametrize(
    "line",
    [
        "seed = 2",
        "seed: 4",
        "% mine",
        "backend = sim",
        "backend = “sim”",
        "sync.closed_loop = False",
        "simulator.snr_db = 40,5",
        "simulator.crystal_walk_ppm = .01",
        "radio.carrier_hz = 915 MHz",
        "radio.carrier_hz = 915,000,000",
        "experiment.power_db = [-20 -10 0]",
        "experiment.power_db = -40:10:0",
        'scheme.file = "C:\\Users\\x.json"',
    ],
)
def test_a_syntax_error_gives_the_parsers_reason_and_position_and_quotes_the_line(load, line):
    content = f"seed = 1\n{line}\nname = 'mine'\n"
    with pytest.raises(tomllib.TOMLDecodeError, match="line 2, column") as reason:
        tomllib.loads(content)
    with pytest.raises(InputError, match=r"mine\.toml: not valid TOML") as error:
        load(content)
    assert f"{reason.value} in {line!r}" in str(error.value)


def test_a_file_that_ends_inside_a_list_is_refused(load):
    with pytest.raises(InputError, match=r"not valid TOML: .*end of document"):
        load("experiment.power_db = [-20, 0")


def test_errors_name_their_key_however_msgspec_words_them(load, monkeypatch):
    def convert(value, annotation, original=msgspec.convert):
        try:
            return original(value, annotation)
        except msgspec.ValidationError:
            raise msgspec.ValidationError("reworded") from None

    monkeypatch.setattr(msgspec, "convert", convert)
    with pytest.raises(InputError, match=r"experiment\.power_db\.2: "):
        load("experiment.power_db = [-10, 5]")
    with pytest.raises(InputError, match=r"simulator\.faults\.1\.kind: missing"):
        load("[[simulator.faults]]\nnode = 1")


def test_overrides_take_toml_values_and_bare_strings():
    bench = load_bench(
        "Emulated",
        [
            "backend=sim",
            "Scheme.Users = 6",
            "name=2024",
            "sync.closed_loop=False",
            "experiment.power_db=[0, -5]",
            "receivers.6.port=/dev/a=b",
            "transmitters.2.gain_db=-3",
            "simulator.faults.1.kind=stuck",
            "simulator.faults.1.node=6",
        ],
        seed=7,
    )
    assert (bench.backend, bench.name, bench.seed) == ("sim", "2024", 7)
    assert (bench.sync.closed_loop, bench.experiment.power_db) == (False, (-5, 0))
    assert [entry.gain_db for entry in bench.transmitters[:3]] == [(-10,), (-3,), (-10,)]
    assert bench.receivers[5].port == "/dev/a=b"
    assert [(fault.kind, fault.node) for fault in bench.simulator.faults] == [("stuck", 6)]


def test_a_list_of_names_may_be_given_without_quotes():
    texts = ["experiment.baselines=[static, TDMA]", "antenna.pin_levels=[10,01]"]
    bench = load_bench("sim-ideal", texts)
    assert bench.experiment.baselines == ("static", "tdma")
    assert bench.antenna.pin_levels == ("10", "01")
    assert load_bench("sim-ideal", ["experiment.baselines=[]"]).experiment.baselines == ()


def test_overrides_may_be_python_values():
    values = {"scheme.users": np.int64(3), "experiment.power_db": np.arange(-10, 1, 10)}
    texts = ["scheme.users=3", "experiment.power_db=[-10, 0]"]
    assert load_bench("sim-ideal", values) == load_bench("sim-ideal", texts)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("scheme.users", "section.key=VALUE"),
        ("users=4", "as scheme.users"),
        ("scheme.usres=4", r"Did you mean users\?"),
        ("scheme.users.x=4", "has no part"),
        ("simulator.snr_db=40,5", "decimal point"),
        ("experiment.power_db=-10,0", "square brackets"),
        ("receivers.0.port=x", "from 1"),
        ("receivers.9.port=x", "receivers has 4"),
        ("simulator.faults.1.node=1", "kind: missing"),
        ("seed=-1", "at least 0"),
    ],
)
def test_a_wrong_override_is_refused(override, message):
    with pytest.raises(InputError, match=f"^--set .*{message}"):
        load_bench("sim-ideal", [override])


def test_a_loaded_bench_follows_a_new_user_count_and_gain():
    changes = ["scheme.users=6", "radio.tx_gain_db=-20"]
    assert load_bench(load_bench("sim-pluto"), changes) == load_bench("sim-pluto", changes)


def test_a_bench_built_in_python_is_checked_too():
    assert len(load_bench(Bench()).transmitters) == 4
    with pytest.raises(InputError, match=r"seed: .*at least 0"):
        load_bench(Bench(seed=-1))


def test_paths_are_relative_to_where_they_were_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("lab").mkdir()
    Path("lab/b.toml").write_text('scheme.file = "s.json"')
    Path("lab/s.json").write_text(scheme_json(paired(5)))
    Path("s.json").write_text(scheme_json(paired(3)))
    bench = load_bench("lab/b.toml")
    assert (bench.scheme.file, bench.scheme.users) == (str(Path.cwd() / "lab/s.json"), 5)
    assert load_plan("lab/b.toml", {"scheme.file": Path("s.json")}).scheme == paired(3)
    assert load_plan("lab/b.toml", ["scheme.file="]).scheme == paired(4)
    with pytest.raises(InputError, match=r"scheme\.users: cannot be set while scheme\.file"):
        load_bench("lab/b.toml", ["scheme.users=6"])


@pytest.mark.parametrize("scheme", [tdma(17), Scheme([[1, 17], [17, 1]], [[[1, 1]], [[1, 1]]])])
def test_a_scheme_too_large_to_run_is_refused(tmp_path, scheme):
    (tmp_path / "s.json").write_text(scheme_json(scheme))
    with pytest.raises(InputError, match="at most 16 users, 16 transmit antennas and 16 modes"):
        load_bench("sim-ideal", {"scheme.file": tmp_path / "s.json"})


def test_a_stored_bench_opens_when_its_files_are_gone(tmp_path):
    scheme_path, stored_path = tmp_path / "s.json", tmp_path / "bench.toml"
    scheme_path.write_text(scheme_json(paired(3)))
    bench = load_bench("sim-pluto", {"scheme.file": scheme_path, "versions.NumPy": "2.0"})
    stored_path.write_text(bench_toml(bench))
    scheme_path.unlink()
    assert read_bench(stored_path) == bench
    with pytest.raises(InputError, match=r"bench\.toml: scheme\.file: .*cannot read it"):
        load_bench(stored_path)


@given(
    st.fixed_dictionaries(
        {
            "name": st.text(st.characters(categories=["L", "N", "P", "Zs"]), min_size=1),
            "seed": st.integers(0, 2**63 - 1),
            "scheme.users": st.integers(2, 16),
            "simulator.evm_db": st.floats(0, 200) | st.just(np.inf),
            "experiment.power_db": st.lists(st.floats(-100, 0), min_size=1, unique=True),
        }
    )
)
def test_any_bench_survives_being_written_and_read(load, overrides):
    bench = load_bench("sim-pluto", overrides)
    assert bench.name == overrides["name"]
    assert load(bench_toml(bench)) == bench


KEYS = [
    f"{section}.{key}" if key else section
    for section, table in msgspec.to_builtins(Bench()).items()
    for key in ["", *(table if isinstance(table, dict) else ())]
]
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner),
    max_leaves=4,
)


@given(st.sampled_from(KEYS), VALUES)
def test_any_value_for_any_key_gives_a_bench_or_a_one_line_error(key, value):
    try:
        bench = load_bench("sim-ideal", {key: value})
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert load_bench(bench).simulator == bench.simulator


@given(st.integers(0, len(CLEAN)), st.integers(0, 10), st.binary(max_size=4))
def test_a_damaged_file_gives_a_bench_or_a_one_line_error(load, start, length, fragment):
    whole = CLEAN.encode()
    try:
        bench = load(whole[:start] + fragment + whole[start + length :])
    except InputError as error:
        assert "mine.toml: " in str(error)
        assert "\n" not in str(error)
    else:
        assert load(bench_toml(bench)) == bench


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere file names are always Unicode")
def test_an_ascii_locale_takes_an_accented_name_and_explains_an_accented_path(tmp_path):
    script = (
        "from testbed.config import run_plan\nfrom testbed.storage import run_folder\n"
        "with run_folder.claimed(None, 'B\\xfcro', bool): pass\n"
        "run_plan.load_bench('sim-ideal', {'scheme.file': 'B\\xfcro.json'})"
    )
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=ascii_only, capture_output=True, text=True
    )
    assert len(list(tmp_path.glob("runs/B-ro-*"))) == 1
    assert "InputError: this locale cannot spell" in done.stderr


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-be"])
def test_accents_in_a_value_survive_each_encoding(load, encoding):
    assert load('name = "Büro, 2 µs"'.encode(encoding)).name == "Büro, 2 µs"


def test_american_spellings_mean_the_same(load):
    british = load('experiment.equaliser = "mmse"')
    assert load('[experiment]\nEqualizer = "mmse"') == british
    assert load("seed = 1", "experiment.equalizer=mmse") == british
    assert grid_points("experiment.equalizer=zf,mmse")[1][0].key == "experiment.equaliser"
    with pytest.raises(InputError, match="equaliser: given twice"):
        load('[experiment]\nequalizer = "zf"\nequaliser = "zf"')


def test_dots_in_strings_and_comments_do_not_count_as_key_parts(load):
    dots = "." * 40
    assert load(f'# it\'s{dots}\nname = """\n{dots}"""  # {dots}').name == dots


def test_notes_may_have_several_lines_and_a_name_may_not():
    assert load_bench("sim-ideal", {"notes": "Room 214\n\tdipoles"}).notes == "Room 214\n\tdipoles"
    with pytest.raises(InputError, match="control character"):
        load_bench("sim-ideal", {"name": "a\nb"})


def test_a_defect_of_a_receiver_that_does_not_exist_is_refused():
    with pytest.raises(InputError, match="no receiver 9"):
        load_bench("sim-ideal", {"simulator.rx_defects": [{"node": 9}]})


def test_numpy_values_inside_an_overriding_table_are_taken_as_numbers():
    room = {"size_m": np.array([9, 5, 3]), "reflection": np.float64(0.5)}
    given = load_bench("sim-room", {"simulator.room": room}).simulator.room
    assert (given.size_m, given.reflection) == ((9, 5, 3), 0.5)
