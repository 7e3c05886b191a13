import math
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
from scipy.special import erfc

from radio.frame.blocks import REPEATS, capacity_bytes, decode, encode
from tests.twins import twins_compared


def clean_llr(data, rate="1/2"):
    return 1 - 2 * encode(data, rate).astype(np.float32)


def bit_error_rate(sent, received):
    return np.unpackbits(np.frombuffer(sent, np.uint8) ^ np.frombuffer(received, np.uint8)).mean()


@pytest.mark.parametrize("rate", REPEATS)
@pytest.mark.parametrize("size", [0, 1, 2, 127, 1500])
def test_a_block_comes_back_whole(size, rate):
    data = np.random.default_rng(size).bytes(size)
    assert len(encode(data, rate)) == math.ceil((8 * size + 6) / Fraction(rate))
    assert decode(clean_llr(data, rate), rate) == data


@pytest.mark.parametrize("rate", REPEATS)
def test_capacity_is_the_most_that_fits_and_spare_bits_are_ignored(rate):
    for sent_bits in (*range(48, 200), 8528):
        data = b"x" * capacity_bytes(sent_bits, rate)
        assert len(encode(data, rate)) <= sent_bits < len(encode(data + b"x", rate))
        assert decode(np.resize(clean_llr(data, rate), sent_bits), rate) == data


@pytest.mark.parametrize(
    ("rate", "distance"),
    [("1/8", 40), ("1/4", 20), ("1/2", 10), ("2/3", 6), ("3/4", 5), ("5/6", 4), ("7/8", 3)],
)
def test_the_free_distance_is_the_known_one_of_this_code(rate, distance):
    """Over inputs of up to ten bits, at every phase of the pattern. The code is linear."""
    zero = encode(bytes(3), rate)
    units = np.array([encode((1 << n).to_bytes(3), rate) ^ zero for n in range(17)])
    inputs = np.arange(1, 2**10)[:, None] >> np.arange(10) & 1
    assert min((inputs @ units[n : n + 10] % 2).sum(axis=1).min() for n in range(7)) == distance


def test_any_four_errors_are_corrected():
    rng = np.random.default_rng(0)
    for _ in range(300):
        data = rng.bytes(2)
        llr = clean_llr(data)
        llr[rng.choice(len(llr), 4, replace=False)] *= -1
        assert decode(llr) == data


@pytest.mark.parametrize("rate", REPEATS)
def test_decoding_is_maximum_likelihood(rate):
    rng = np.random.default_rng(1)
    codewords = np.array([clean_llr(bytes([value]), rate) for value in range(256)])
    for llr in rng.normal(size=(100, codewords.shape[1])).astype(np.float32):
        assert decode(llr, rate) == bytes([np.argmax(codewords @ llr)])


def test_the_error_rate_at_3_db_lies_just_under_the_union_bound():
    # The code's distance spectrum: information bits in error at distances 10, 12, …, 22.
    weights = np.array([36, 211, 1404, 11633, 77433, 502690, 3322763])
    eb_n0 = 10**0.3
    union_bound = weights @ erfc(np.sqrt(np.arange(10, 24, 2) * eb_n0 / 2)) / 2
    rng = np.random.default_rng(2)
    data = rng.bytes(60_000)
    llr = clean_llr(data)
    llr += rng.normal(scale=eb_n0**-0.5, size=len(llr))
    measured = bit_error_rate(data, decode(llr))
    assert union_bound / 4 < measured < union_bound
    uncoded_with_3_db_more = erfc(np.sqrt(2 * eb_n0)) / 2
    assert measured < uncoded_with_3_db_more


def test_a_burst_and_faded_subcarriers_are_spread_out():
    data = np.random.default_rng(3).bytes(518)
    llr = clean_llr(data)
    llr[1000:1100] *= -1
    llr[np.arange(len(llr)) % 104 < 10] = 0
    assert decode(llr) == data


def test_constant_data_is_sent_as_balanced_bits():
    assert encode(bytes(1000)).mean() == pytest.approx(0.5, abs=0.02)


def test_infinite_and_missing_ratios_do_no_harm():
    llr = clean_llr(b"alignment") * np.inf
    llr[::20] = np.nan
    assert decode(llr) == b"alignment"


def test_encoding_does_not_import_numba():
    code = "import sys, radio.frame.blocks as c; c.encode(b'x'); print('numba' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_the_decoder_agrees_with_its_twin():
    with twins_compared("radio.frame.blocks"):
        for llr in np.random.default_rng(4).standard_normal((5, 1000), np.float32):
            decode(llr)
