"""What a sweep makes of its arguments before anything runs."""

import itertools

import numpy as np
import pytest

from scheme import paired, spread
from testbed.commands.sweep import sweep
from testbed.commands.sweep.grid import MAX_POINTS, grid_points
from testbed.errors import InputError

USERS = ["scheme.users=2,3"]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("scheme.users=2, 3,4,", [2, 3, 4]),
        ("scheme.users=2,4..6, 9..9", [2, 4, 5, 6, 9]),
        ("simulator.snr_db=-1..1", [-1, 0, 1]),
        ("simulator.channel_file=../1..2", ["../1..2"]),
        ("experiment.power_db=[-20, 0],[-10,0]", [[-20, 0], [-10, 0]]),
        ('experiment.baselines=[],["tdma", "static"]', [[], ["tdma", "static"]]),
        ("""name="a,[b",Bob's,Eve's, 'c,d',12""", ["a,[b", "Bob's", "Eve's", "c,d", "12"]),
        ("simulator.channel_file=,room.npz", [None, "room.npz"]),
        ("simulator.evm_db=30,inf", [30, np.inf]),
        ("sync.closed_loop=true,false", [True, False]),
    ],
)
def test_values_are_cut_only_at_commas_between_them(text, values):
    found = [change.value for (change,) in grid_points([text])]
    assert [list(value) if isinstance(value, tuple) else value for value in found] == values


def test_a_mapping_gives_the_same_grid_with_the_last_key_fastest():
    typed = grid_points(["scheme.users=2,3", "seed=5,6"])
    given = grid_points({"scheme.users": range(2, 4), "seed": np.array([5, 6])})
    expected = [{"scheme.users": k, "seed": seed} for k in (2, 3) for seed in (5, 6)]
    assert typed == given
    assert [{change.key: change.value for change in point} for point in typed] == expected


@pytest.mark.parametrize(
    ("vary", "options", "message"),
    [
        (["scheme.usres=2,3"], {}, "--vary scheme.usres.*users"),
        (["scheme.users=2,three"], {}, "--vary scheme.users"),
        (["scheme.users"], {}, "write section.key=A,B"),
        (["scheme.users=6..4"], {}, r"6\.\.4 is empty"),
        (["seed=1..9999999999999"], {}, f"at most {MAX_POINTS:,}"),
        *[(["seed=1"], {"workers": n}, "--workers: expected") for n in (0, -1, 1.5, True, "2")],
        (["seed=1"], {"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "--workers.*--scheduler"),
        (["seed=1"], {"formats": ["gif"]}, "pdf, svg, png"),
        (USERS, {"scheme": lambda k: paired(k // (k - 2))}, "2 users.*raised ZeroDivisionError"),
        (USERS, {"scheme": lambda k: None}, "returned a NoneType"),
        (USERS, {"scheme": lambda k: paired(2)}, "for 3 users.*returned a scheme for 2 users"),
        (USERS, {"scheme": "paired"}, "expected a Scheme"),
        (USERS, {"curves": {"a": (lambda k: paired(2), "zf")}}, r"curves\['a'\]: for 3 users"),
        (USERS, {"curves": {"a": "paired"}}, "curves: expected"),
        (USERS, {"curves": [paired]}, "curves: expected"),
        (USERS, {"curves": {"a": paired(4)}}, "a fits at no point.*has 4 users"),
        (USERS, {"curves": {"a": spread}}, "a fits at no point.*4 and 6"),
        (USERS, {"curves": {"tdma": paired}}, "name of a built-in curve"),
        (USERS, {"curves": {"net": paired}}, "two columns net_gain"),
        ([], {}, "nothing to vary"),
        (["simulator.snr_db=20,20.0"], {}, "given twice"),
        (["seed=1,2", "seed=3"], {}, "varied or set twice"),
        (["seed=1,2"], {"seed": 3}, "varied or set twice"),
        (["seed=1,2"], {"overrides": ["scheme.usres=2"]}, "--set scheme.usres"),
        ({"seed": itertools.count()}, {}, f"at most {MAX_POINTS:,}"),
        ({"seed": range(200), "scheme.users": range(2, 17)}, {}, f"at most {MAX_POINTS:,}"),
        (["backend=sim,emulated"], {}, "only simulated"),
        (["seed=1,2"], {"overrides": ["backend=emulated"]}, "only simulated"),
        (["scheme.file=gone.json,lost.json"], {}, "no point of the sweep can run.*gone.json"),
        (["seed=1,2"], {"resume": True}, "not a sweep's folder"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, vary, options, message):
    with pytest.raises(InputError, match=message):
        sweep("sim-ideal", vary, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
