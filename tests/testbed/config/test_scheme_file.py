import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from scheme import Scheme, certify, construct, paired, published, spread
from testbed.config.scheme_file import read_scheme, scheme_json
from testbed.errors import InputError
from tests.testbed.config.channel_files import CASES, damage

TABLES = '"modes": [[1, 2], [2, 1]], "masks": [[[1, 1]], [[1, 1]]]'


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("scheme") / "mine.json"

    def read(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_scheme(path)

    return read


def test_json_has_the_documented_form():
    assert json.loads(scheme_json(paired(4))) == {
        "users": 4,
        "slots": 3,
        "modes": [[1, 2, 1], [1, 2, 1], [1, 1, 2], [1, 1, 2]],
        "masks": [[[1, 1, 0]], [[1, 1, 0]], [[1, 0, 1]], [[1, 0, 1]]],
        "clean_dimensions": [1, 1, 1, 1],
        "dof": "4/3",
        "decodable": True,
    }


def test_a_files_own_certificate_is_not_believed(read):
    honest = json.loads(scheme_json(published(4)))
    boastful = honest | {"dof": "4/3", "decodable": True, "clean_dimensions": [3] * 4, "users": 9}
    assert json.loads(scheme_json(read(json.dumps(boastful)))) == honest


def test_letter_case_and_whole_floats_are_forgiven(read):
    assert read("{" + TABLES.upper().replace("2", "2.0") + "}") == read("{" + TABLES + "}")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{" + TABLES.replace("masks", "maks") + "}", "maks.*masks"),
        ('{"modes": [[1], [1]]}', "masks or combs"),
        ("{" + TABLES + ', "modes": []}', "given twice"),
        ("{" + TABLES + ', "Modes": []}', "modes: given twice"),
        ("{" + TABLES.replace("2", "-1") + "}", "from 1 to 64"),
        ("{" + TABLES.replace("2", "NaN") + "}", "modes.1.2: .*got nan"),
        ("{" + TABLES.replace("2", "1.5") + "}", "whole number"),
        ("{" + TABLES.replace("2", "true") + "}", "number, got true"),
        ("{" + TABLES.replace("[[1, 1]]", "[1, [1]]") + "}", "masks.1: expected a weight"),
        ("{" + TABLES.replace("1]]]", '"1,5"]]]') + "}", "masks.2: .*'1,5'"),
        ("{" + TABLES.replace("[2, 1]", "[2]") + "}", "rows differ in length"),
        ("{" + TABLES + ",\n}", "not valid JSON.*line . column"),
        ("// mine\n{" + TABLES + "}", "expected JSON"),
        ("{" + TABLES, "not valid JSON"),
        ("[1, 2]", "expected a table"),
        pytest.param("[" * 100_000, "depth", id="deep"),
        pytest.param(json.dumps({"modes": [[1]] * 65, "masks": [[1]]}), "64 users", id="users"),
        pytest.param(
            json.dumps({"modes": [[1] * 513] * 2, "masks": [[1]]}), "512 slots", id="slots"
        ),
    ],
)
def test_wrong_files_are_refused_with_the_place(read, text, message):
    with pytest.raises(InputError, match=f"mine.json: .*{message}"):
        read(text)


@st.composite
def schemes(draw):
    users, symbols, slots = draw(st.tuples(st.integers(2, 4), st.integers(1, 3), st.integers(1, 6)))

    def rows(row, count):
        return st.lists(row, min_size=count, max_size=count)

    any_weight = st.just(0) | st.complex_numbers(min_magnitude=1e-3, max_magnitude=1e3)
    mask = rows(draw(st.sampled_from([st.integers(0, 1), any_weight])), slots).filter(any)
    masks = rows(st.lists(mask, min_size=1, max_size=symbols), users)
    return Scheme(draw(rows(rows(st.integers(1, 4), slots), users)), draw(masks))


@given(
    schemes(), st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]), st.sampled_from(["\n", "\r\n"])
)
def test_any_scheme_survives_any_editor(read, scheme, encoding, newline):
    assert read(scheme_json(scheme).replace("\n", newline).encode(encoding)) == scheme


FRAGMENTS = st.binary(max_size=4) | st.sampled_from(
    [b"[", b"]", b",", b"0", b"-", b"1e999", b"9" * 40, b"null", b"{}", b'"x"', b"[]", b"true"]
)


@given(st.integers(0, 330), st.integers(0, 12), FRAGMENTS)
def test_a_damaged_file_gives_a_scheme_or_one_line(read, start, length, fragment):
    whole = scheme_json(paired(4)).encode()
    try:
        scheme = read(whole[:start] + fragment + whole[start + length :])
    except InputError as error:
        assert "mine.json: " in str(error)
        assert "\n" not in str(error)
    else:
        assert read(scheme_json(scheme)) == scheme


PAIRED_FILES = [
    "named.json",
    "booleans.json",
    "squeezed.json",
    "tables.mat",
    "tables.npz",
    "sheet.csv",
]
SHEET = (CASES / "schemes/sheet.csv").read_text()
HEADER, *ROWS = SHEET.splitlines(keepends=True)


@pytest.mark.parametrize("name", PAIRED_FILES)
def test_every_format_gives_the_paired_scheme(name):
    assert read_scheme(CASES / "schemes" / name) == paired(4)


@pytest.mark.parametrize(
    ("name", "clean", "dof"),
    [
        ("complex", (1, 1, 1, 1), "4/3"),
        ("misaligned", (1, 1, 0, 0), "2/3"),
        ("walsh", (1, 1, 1, 1), "1"),
        ("unequal", (2, 1), "1"),
    ],
)
def test_weights_and_symbol_counts_reach_the_certificate(name, clean, dof):
    found = certify(read_scheme(CASES / f"schemes/{name}.json"))
    assert (found.clean_dimensions, str(found.dof), found.exact) == (clean, dof, True)


def test_a_sheet_may_have_any_order_decimal_commas_and_count_from_zero(read):
    sheet = (
        "My scheme\n\nROW;User;Slot 1;Slot 0;Note\n"
        "mask 2;0;0,6 + 0,8i;0;\nModes;1;0;0;\nmask;1;−0,5;TRUE;x\nmask 1;0;0;1;\nmodes;0;1;0;\n"
    )
    assert read(sheet) == Scheme([[1, 2], [1, 1]], [[[1, 0], [0, 0.6 + 0.8j]], [[1, -0.5]]])


@pytest.mark.parametrize("version", ["4", "5"])
def test_matlab_may_hold_one_mask_to_a_row(tmp_path, version):
    tables = {"Modes": paired(4).modes * 1.0, "MASKS": paired(4).masks[:, 0] * 1j}
    savemat(tmp_path / "s.mat", tables if version == "4" else {"s": tables}, format=version)
    assert read_scheme(tmp_path / "s.mat") == Scheme(paired(4).modes, paired(4).masks * 1j)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("".join([HEADER, *ROWS[:2], *ROWS[3:]]), "user 2 needs one row of modes"),
        (SHEET + ROWS[0], "user 1 needs one row of modes"),
        (SHEET + "1,mask 2,1,0,0\n" * 2, "user 1 needs .* one row for each mask"),
        (SHEET.replace("slot 2", "slot 4"), "each slot once"),
        (SHEET.replace("slot 2", "slot 1"), "each slot once"),
        (SHEET.replace("1,mask", "1,maks"), "line 3, 'row': 'maks' is unknown"),
        (SHEET.replace("1,1,0", "1,1,", 1), "line 3, 'slot_3': an empty cell"),
        (SHEET + "999,mask,1,1,1", "2 to 64 users"),
    ],
    ids=range(8),
)
def test_a_wrong_sheet_is_refused_with_the_place(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_arrays_that_are_missing_or_too_large_are_refused(tmp_path):
    np.savez(tmp_path / "s.npz", modes=paired(4).modes, weights=paired(4).masks)
    with pytest.raises(InputError, match=r"'masks'.*'modes'.*'weights'"):
        read_scheme(tmp_path / "s.npz")
    np.savez_compressed(tmp_path / "s.npz", modes=[[1]], masks=np.zeros((2, 2, 2**21), bool))
    with pytest.raises(InputError, match="too large"):
        read_scheme(tmp_path / "s.npz")


@pytest.mark.parametrize("name", ["tables.mat", "tables.npz", "sheet.csv", "complex.json"])
def test_a_damaged_file_of_any_format_gives_a_scheme_or_one_line(read, name):
    @settings(max_examples=30)
    @given(damage((CASES / "schemes" / name).read_bytes()))
    def check(content):
        try:
            scheme = read(content)
        except InputError as error:
            assert "\n" not in str(error)
        else:
            assert read(scheme_json(scheme)) == scheme

    check()


@pytest.mark.parametrize("table", ["to", "symbol"])
def test_other_tables_in_an_array_file_are_refused_and_not_ignored(tmp_path, table):
    tables = {"modes": paired(2).modes, "masks": paired(2).masks, table: [[2], [1]]}
    np.savez(tmp_path / "s.npz", **tables)
    with pytest.raises(InputError, match=f"'{table}' is read only from JSON"):
        read_scheme(tmp_path / "s.npz")


@pytest.mark.parametrize("error", ["#REF!", "#N/A", "#DIV/0!", "#NAME?", "#BEZUG!", "#¡REF!"])
def test_a_spreadsheets_error_value_is_refused_where_a_comment_is_skipped(tmp_path, error):
    text, path = (CASES / "schemes/spreadsheet-error.csv").read_text(), tmp_path / "s.csv"
    path.write_text(text.replace("#REF!", error), encoding="utf-8")
    with pytest.raises(InputError, match=r"line 4, 'user': '#.*' is not a number"):
        read_scheme(path)
    path.write_text(text.replace("#REF!", "#1"))
    assert read_scheme(path).users == 3


ALAMOUTI = json.loads(scheme_json(construct("alamouti", 2)))
SPREAD = json.loads(scheme_json(spread(4)))


def spread_with(symbol, combs):
    """`spread`, with a table `symbol` on its first `combs` combs."""
    numbered = [comb | {"symbol": [symbol] * 4} for comb in SPREAD["combs"][:combs]]
    return SPREAD | {"combs": numbered + SPREAD["combs"][combs:]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (ALAMOUTI | {"conjugated": [1, 1, 1, 1]}, "conjugated: slot 1 is listed twice"),
        (ALAMOUTI | {"conjugated": [10**30]}, "conjugated must be a list of slots"),
        (ALAMOUTI | {"symbol": [[1, 2, 3, 4], [2, 1, 4, 3]]}, "2's symbol 1 is in no mask"),
        (ALAMOUTI | {"symbol": [[1, 2, 1, 2], [2, 1, 1, 2]]}, "2's symbol 1 .* masks in slot 3"),
        (spread_with([1, 2, 3, 4], combs=1), "combs.2.symbol: missing"),
        (spread_with([1, 2, 3, 5], combs=3), "symbol 4 on comb . is in no mask"),
    ],
)
def test_wrong_symbols_and_conjugated_slots_are_refused_with_the_place(read, content, message):
    with pytest.raises(InputError, match=message):
        read(json.dumps(content))


@pytest.mark.parametrize(
    ("table", "written"),
    [
        ("conjugated", {"conjugate": [2, 4]}),
        ("conjugated", {"conj": [2, 4]}),
        ("conjugated", {"conjugated": "2, 4"}),
        ("symbol", {"symbols": ALAMOUTI["symbol"]}),
        ("to", {"too": ALAMOUTI["to"]}),
    ],
)
def test_a_note_that_resembles_a_missing_table_is_refused(read, table, written):
    with pytest.raises(InputError, match=f'{next(iter(written))}.*"{table}"'):
        read(json.dumps({key: item for key, item in ALAMOUTI.items() if key != table} | written))


def test_other_notes_are_ignored(read):
    notes = {"symbols": [1, 1, 1, 1], "to": "the group", "conjugated": "no", "authors": ["A", "B"]}
    assert read(json.dumps(json.loads(scheme_json(paired(4))) | notes)) == paired(4)
    assert read(json.dumps(ALAMOUTI)) == construct("alamouti", 2)
    assert read(json.dumps(SPREAD)) == spread(4)
