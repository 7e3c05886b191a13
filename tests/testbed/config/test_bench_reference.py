"""docs/bench.md against the schema that it describes."""

import re
import tomllib
from pathlib import Path

import msgspec
import pytest
from msgspec import inspect as types

from testbed.config.bench import Bench, bundled_benches
from testbed.config.typed_table import without_none

PAGE = (Path(__file__).parents[3] / "docs" / "bench.md").read_text(encoding="utf-8")
ROWS = {
    key: (default, allowed)
    for key, default, allowed in re.findall(
        r"^\| `([\w.]+)` \|([^|\n]*)\|([^|\n]*)\|[^|\n]+\|$", PAGE, re.MULTILINE
    )
}


def fields(table, within=""):
    """Each dotted key that holds a value, with its field."""
    for field in table.fields:
        key, kind = within + field.name, field.type
        if isinstance(getattr(kind, "item_type", None), types.StructType):
            yield from fields(kind.item_type, f"{key}.N.")
        elif isinstance(without_none(kind), types.StructType):
            yield from fields(without_none(kind), f"{key}.")
        else:
            yield key, field


def entry_type(kind):
    """The type of a value, or of one entry of a list."""
    kind = without_none(kind)
    if isinstance(kind, types.TupleType):
        return entry_type(kind.item_types[0])
    return entry_type(kind.item_type) if isinstance(kind, types.VarTupleType) else kind


FIELDS = dict(fields(types.type_info(Bench)))


def test_the_page_has_a_row_for_every_key_and_for_no_other():
    assert sorted(ROWS) == sorted(FIELDS)


def test_the_page_gives_each_default():
    stated, actual = {}, {}
    for key, field in FIELDS.items():
        if field.default not in (msgspec.NODEFAULT, None, "", ()):
            stated[key] = tomllib.loads(f"value = {ROWS[key][0].strip(' `')}")["value"]
            actual[key] = list(field.default) if isinstance(field.default, tuple) else field.default
    assert stated == actual


def test_the_page_gives_each_range():
    stated, actual = {}, {}
    for key, field in FIELDS.items():
        kind = entry_type(field.type)
        text = ROWS[key][1].replace("2⁶³ − 1", str(2**63 - 1)).replace("−", "-")
        if isinstance(kind, types.LiteralType):
            stated[key], actual[key] = set(re.findall("`(.+?)`", text)), set(map(str, kind.values))
        elif isinstance(kind, types.IntType | types.FloatType):
            stated[key] = list(map(float, re.findall(r"-?\d[\d.e]*", text.replace(",", ""))))
            actual[key] = [float(end) for end in (kind.ge, kind.gt, kind.le) if end is not None]
    assert stated == actual


@pytest.mark.parametrize("name", bundled_benches())
def test_the_page_lists_each_bundled_bench(name):
    assert f"| `{name}` |" in PAGE
