"""Schemes with `to` and `combs`, from their files through real frames."""

import json
from fractions import Fraction

import numpy as np
import pytest
from pytest import approx

import testbed
from scheme import certify, construct
from testbed.config.scheme_file import read_scheme, scheme_from_json, scheme_json
from testbed.errors import InputError
from tests.benches import Trial
from tests.radio.frames import gaussian
from tests.testbed.config.channel_files import CASES

SPLIT_BAND = {"modes": [[1], [1]], "combs": [{"masks": [[[1]], []]}, {"masks": [[], [[1]]]}]}
FILES = {"broadcast": Fraction(3, 2), "spread-4": Fraction(4, 3), "spread-6": Fraction(3, 2)}


def path(name):
    return CASES / "schemes" / f"{name}.json"


def zf_sum_rate(tables, h, snr):
    """Straight from a file's tables, by the pseudo-inverse. `h` is (rx, tx, modes)."""
    modes, combs, bits = np.array(tables["modes"]) - 1, tables.get("combs", [tables]), 0
    zero = np.zeros(modes.shape[1])
    power = sum(np.array([sum(np.square(own), zero) for own in comb["masks"]]) for comb in combs)
    amplitudes = (power.max(axis=1) / len(combs)) ** -0.5
    for comb in combs:
        sent = [(i, d, mask) for i, own in enumerate(comb["masks"]) for d, mask in enumerate(own)]
        for n, (antenna, d, _) in enumerate(sent):
            k = comb["to"][antenna][d] - 1 if "to" in comb else antenna
            columns = np.transpose([h[k, i, modes[k]] * amplitudes[i] * w for i, _, w in sent])
            bits += np.log2(1 + snr / np.sum(np.abs(np.linalg.pinv(columns, 1e-9)[n]) ** 2))
    return bits / len(combs) / modes.shape[1]


@pytest.mark.parametrize(("name", "dof"), FILES.items())
def test_a_file_certifies_and_prints_as_it_was_read(name, dof):
    scheme, written = read_scheme(path(name)), json.loads(path(name).read_text())
    assert (certify(scheme).dof, certify(scheme).decodable) == (dof, True)
    assert written.items() <= json.loads(scheme_json(scheme)).items()


@pytest.mark.parametrize("name", ["ofdma", "tin"])
def test_a_baseline_survives_its_own_json(name):
    assert scheme_from_json(scheme_json(construct(name, 3))) == construct(name, 3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"masks": [[[1]], [[1]]]}, "either masks or combs"),
        ({"combs": [{"masks": [[[1]], []]}, {"masks": [[[1]]]}]}, "combs.2.masks"),
        ({"combs": [{"masks": [[[1], [1]]]}]}, "combs.1.to: missing"),
        ({"combs": [{"masks": [[[1], [1]]], "to": [[1]]}]}, "combs.1.to: .*an entry for each mask"),
        ({"combs": [{"masks": [[[1]], [["x"]]]}]}, "combs.1.masks.2: .*'x'"),
    ],
)
def test_wrong_combs_are_refused_with_their_key(change, message):
    with pytest.raises(InputError, match=message):
        scheme_from_json(json.dumps(SPLIT_BAND | change))


@pytest.mark.parametrize("name", ["broadcast", "spread-4", "split band"])
def test_frames_carry_the_rate_of_the_tables(name, tmp_path):
    tables = json.loads(path(name).read_text()) if name in FILES else SPLIT_BAND
    (tmp_path / "s.json").write_text(json.dumps(tables))
    scheme = read_scheme(tmp_path / "s.json")
    h = gaussian(np.random.default_rng(1), 2, scheme.users, scheme.transmit_antennas, 2)
    np.save(tmp_path / "h.npy", h)
    overrides = {
        "scheme.file": tmp_path / "s.json",
        "simulator.channel_file": tmp_path / "h.npy",
        "experiment.power_db": [-20, 0],
        "experiment.baselines": ["ofdma"],
        "experiment.choose_modes": False,
    }
    curves = Trial("sim-ideal", overrides).summary()["curves"]
    expected = [np.mean([zf_sum_rate(tables, each, snr) for each in h]) for snr in (1e4, 1e6)]
    assert curves["bia"]["sum_rate"] == approx(expected, rel=0.02)
    assert curves["bia"]["ber"][1] < 1e-3
    assert curves["ofdma"]["dof"] == approx(1, abs=0.03)


@pytest.mark.parametrize("name", ["broadcast", "split band"])
def test_files_arrive_through_any_network(name, tmp_path):
    tables = json.loads(path(name).read_text()) if name in FILES else SPLIT_BAND
    (tmp_path / "s.json").write_text(json.dumps(tables))
    files = [tmp_path / f"{user}.bin" for user in range(len(tables["modes"]))]
    for user, file in enumerate(files):
        file.write_bytes(np.random.default_rng(user).bytes(3000))
    overrides = {"scheme.file": tmp_path / "s.json"}
    done = testbed.send("sim-ideal", files, tmp_path / "out", overrides=overrides, processes=False)
    assert [file.read_bytes() for file in done.files] == [file.read_bytes() for file in files]
