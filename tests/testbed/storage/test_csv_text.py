import csv
import io

import pytest

from testbed.storage.exports import csv_bytes


def cells(value):
    header, row = csv.reader(
        io.StringIO(csv_bytes(["a", "b"], [{"a": value}]).decode(), newline="")
    )
    assert header == ["a", "b"]
    return row


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-2+3", "@SUM(A1)", "  =A1", "＝A1", '"=A1'])
def test_a_formula_is_marked_as_text(text):
    assert cells(text) == ["'" + text, ""]


@pytest.mark.parametrize("separator", ";\t\r\n")
def test_a_formula_after_another_separator_is_marked_too(separator):
    assert cells(f"a{separator}=A1")[0] == f"a{separator}'=A1"


@pytest.mark.parametrize("value", [-40, -1.5e-7, 0.0, "sim-pluto", "[-20, -10]", 'a,"b"\nc'])
def test_numbers_and_plain_text_come_back_as_they_were(value):
    assert type(value)(cells(value)[0]) == value


def test_a_header_is_marked_as_well():
    assert csv_bytes(["=A1"], []) == b"'=A1\r\n"
