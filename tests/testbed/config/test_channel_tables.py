"""Channels as text: CSV tables and folders of Touchstone files."""

import os
import pickle
import re

import numpy as np
import pytest
from hypothesis import given, settings

from testbed.config.channels.responses import Band
from testbed.errors import InputError
from tests.testbed.config.channel_files import (
    damage,
    gives_channels_or_a_one_line_error,
    read_channels,
)

H = np.random.default_rng(0).normal(size=(2, 2, 2, 2, 2)) @ [1, 1j]


def table(header="placement,rx,tx,mode,re,im", cells=lambda h: [f"{h.real},{h.imag}"], first=1):
    rows = [
        ",".join([*(str(n + first) for n in link), cell])
        for link, h in np.ndenumerate(H)
        for cell in cells(complex(h))
    ]
    return "\n".join([header, *rows]) + "\n"


CLEAN = table()
LINES = CLEAN.splitlines(keepends=True)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("table") / "h.csv"

    def read(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_channels(path, 2, 2)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        "# " + CLEAN.replace(",", "  "),
        "Office, day 2\nsep=,\n\n" + CLEAN.upper() + ",,,,,\n",
        "".join([LINES[0], *reversed(LINES[1:])]),
        "".join([*LINES[:9], LINES[0], *LINES[9:]]),
        CLEAN.replace("-", "−"),
        table(first=0),
        table(cells=lambda h: [f'"{h.real}","{h.imag}"'.replace(".", ",")]),
        table("Position,Receiver,Transmitter,Mode,h,Note", lambda h: [f"{h},fine"]),
        table(
            "placement,rx,tx,mode,Mag (dB),Phase [°]",
            lambda h: [f"{20 * np.log10(abs(h))},{np.angle(h, deg=True)}"],
        ),
        table("placement,rx,tx,mode,mag,phase_rad", lambda h: [f"{abs(h)},{np.angle(h)}"]),
        table("placement,rx,tx,mode,h,frequency_hz", lambda h: [f'{h},"915,000,000"']),
        table("placement,rx,tx,mode,h,Freq/MHz", lambda h: [f"{h},{f}" for f in (920, 910, 915)]),
        table("placement,rx,tx,mode,h,subcarrier", lambda h: [f"{h},{k}" for k in (-1, 0, 1)]),
        table("placement,rx,tx,mode,h,tap", lambda h: [f"{h},0"]),
        table(
            "placement,rx,tx,mode,h,path,delay_ns", lambda h: [f"{h / 2},{n},{n}e-6" for n in "12"]
        ),
        re.sub(r"(?m)^(\d),(\d),(\d),(\d),", r"spot \g<1>9,RX\2,TX\3,port\4,", CLEAN),
        table(
            "placement,rx,tx,mode,magnitude,phase\n,,,,[dB],°",
            lambda h: [f"{20 * np.log10(abs(h))},{np.angle(h, deg=True)}"],
        ),
        table(
            "placement,rx,tx,mode,mag,mag_db,phase_rad,angle_deg",
            lambda h: [f"{abs(h)},{20 * np.log10(abs(h)):.7f},{np.angle(h)},45"],
        ),
    ],
    ids=lambda _: "",
)
def test_every_table_layout_gives_the_same_gains(read, content):
    np.testing.assert_allclose(read(content), H[..., None], atol=1e-6)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("".join(LINES[:6] + LINES[7:]), "placement 1, rx 2, tx 1, mode 2 is missing"),
        (CLEAN + LINES[3], "placement 1, rx 1, tx 2, mode 1 is given twice, in line 4 and line 18"),
        (CLEAN.replace(".", ","), "line 2 has 8 cells.*semicolons"),
        (CLEAN + "3,1,1,1,0.5 V,0", "line 18, 're': '0.5 V' is not a number"),
        (CLEAN + "3,1,1,1,(0.5),0", "line 18, 're': '.0.5.' is not a number"),
        (CLEAN + "3,1,1,1,0.5", "line 18, 'im': an empty cell"),
        (CLEAN + '3,1,1,1,"1,234",0', "decimal mark or a thousands separator"),
        (CLEAN + "3,1.5,1,1,0,0", "not a whole number"),
        (CLEAN + "3,99999,1,1,0,0", "rx 1 to 99999"),
        (table("placement,rx,tx,mode,mag,phase"), "phase has no unit"),
        (table("placement,rx,tx,mode,mag,phase_deg"), "is negative. For dB"),
        (table("placement,rx,tx,mode,re,real"), "two columns give re"),
        (table("placement,rx,tx,mode,a,b"), "columns re and im"),
        (table("placement,rx,tx,mode,h,f_ghz", lambda h: [f"{h},2.4"]), "covers 2400 to 2400 MHz"),
        (CLEAN + "3,-1,1,1,0,0", "rx -1 to 2"),
        (LINES[0], "no rows"),
        (table("placement,rx,tx,mode,mag_db,phase_deg\n,,,,dB,rad"), "phases are missing"),
        (table("placement,rx,tx,mode,h,path", lambda h: [f"{h},1"]), "delay_ns"),
        (re.sub(r"(?m)^(\d),\d,", r"\1,bob,", CLEAN), "line 2, 'rx'"),
    ],
    ids=lambda text: text[:20],
)
def test_a_wrong_table_is_refused_with_its_line_or_link(read, content, message):
    with pytest.raises(InputError, match=f"h.csv: .*{message}"):
        read(content)


@settings(max_examples=100)
@given(damage(CLEAN.encode()))
def test_a_damaged_table_gives_channels_or_a_one_line_error(tmp_path_factory, content):
    (path := tmp_path_factory.getbasetemp() / "damaged.csv").write_bytes(content)
    gives_channels_or_a_one_line_error(path, users=2)


PAIRS = {
    "RI": lambda s: (s.real, s.imag),
    "MA": lambda s: (abs(s), np.angle(s, deg=True)),
    "DB": lambda s: (20 * np.log10(abs(s)), np.angle(s, deg=True)),
}


def analyser(
    folder, name="placement{}_rx{}_tx{}_mode{}.s2p", unit="Hz", form="RI", first=1, edit=str
):
    """Adds 200 ns of cable, a whole number of cycles at 915 MHz. S12 differs from S21."""
    for link, h in np.ndenumerate(H):
        lines = ["! Büro", f"# {unit} S {form} R 50"]
        for hz in np.linspace(910e6, 920e6, 11):
            s = [0.1, h * np.exp(-2j * np.pi * hz * 200e-9), 0.3, 0.1]
            cells = [hz / {"Hz": 1, "GHz": 1e9}[unit], *(x for v in s for x in PAIRS[form](v))]
            lines.append(" ".join(map(str, cells)))
        path = folder / name.format(*(n + first for n in link))
        path.parent.mkdir(exist_ok=True)
        path.write_text(edit("\n".join(lines) + "\n"), encoding="cp1252")
    return folder


@pytest.mark.parametrize(
    "saved",
    [
        {},
        {"unit": "GHz", "form": "DB", "first": 0},
        {"form": "MA", "name": "P{}RX{}TX{}MODE{}.S2P", "edit": str.upper},
        {"name": "pos {}/office-rx_0{}-tx_0{}-mode_0{}.s2p"},
        {"edit": lambda text: text.replace(".", ",").replace("\n", "\r\n")},
    ],
)
def test_every_touchstone_variant_gives_s21_at_the_carrier(tmp_path, saved):
    for stray in ("thru.s2p", "._placement1_rx1_tx1_mode1.s2p", "notes.txt"):
        (tmp_path / stray).write_text("not a link")
    found = read_channels(analyser(tmp_path, **saved), 2, 2)
    np.testing.assert_allclose(found, H[..., None], atol=1e-5)


def test_tables_and_folders_may_have_more_receivers_than_transmit_antennas(tmp_path):
    (path := tmp_path / "h.csv").write_text("".join(n for n in LINES if n.split(",")[2] != "2"))
    for file in analyser(tmp_path / "vna").glob("*_tx2_*"):
        file.unlink()
    for source in (path, tmp_path / "vna"):
        taps = read_channels(source, receivers=2, antennas=1)
        np.testing.assert_allclose(taps, H[:, :, :1, :, None], atol=1e-5)


LINK = "placement2_rx1_tx2_mode1.s2p"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda path: path.unlink(), "placement 2, rx 1, tx 2, mode 1 is missing"),
        (lambda path: path.with_stem(path.stem + " copy").touch(), "given twice, in .*copy"),
        (lambda path: path.with_name("rx1_tx2_mode1.s2p").touch(), "gives no placement"),
        (lambda path: path.rename(path.with_suffix(".s1p")).write_text("1 1 0"), "not a two-port"),
        (lambda path: path.rename(path.with_suffix(".s99999p")), "damaged"),
        (lambda path: path.write_text("# Hz S RI\n1 2 3 4"), f"{LINK}': damaged"),
        (lambda path: path.write_bytes(pickle.dumps(H)), "not a text file|damaged"),
        (lambda path: os.truncate(path, 5 * 2**20), "limit of 4 MB"),
        (lambda path: os.truncate(path, 2**28), "limit of 128 MB"),
    ],
)
def test_a_wrong_folder_is_refused_naming_the_link(tmp_path, change, message):
    change(analyser(tmp_path) / LINK)
    with pytest.raises(InputError, match=message):
        read_channels(tmp_path, 2, 2)


def test_a_response_must_cover_the_benchs_band(tmp_path):
    with pytest.raises(InputError, match=r"covers 910 to 920 MHz, but .* 919.594 to 920.406 MHz"):
        read_channels(analyser(tmp_path), 2, 2, band=Band(920_000_000, 1_000_000))
    with pytest.raises(InputError, match="Name the folder"):
        read_channels(tmp_path / LINK)


def test_a_damaged_touchstone_file_gives_channels_or_a_one_line_error(tmp_path):
    path = analyser(tmp_path, "rx{1}_tx{2}_mode{3}.s2p") / "rx1_tx1_mode1.s2p"

    @settings(max_examples=50)
    @given(damage(path.read_bytes()))
    def check(content):
        path.write_bytes(content)
        gives_channels_or_a_one_line_error(tmp_path, users=2)

    check()
