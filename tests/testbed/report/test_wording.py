import numpy as np
import pytest

from testbed.measurement.intervals import interval
from testbed.report import wording


def test_a_wide_interval_leaves_one_digit_and_is_rounded_outwards():
    slopes = np.array([0.94, 0.81, 0.92, 0.93, 0.94])
    shown, ends = wording.estimate(slopes.mean(), found := interval(slopes))
    low, high = ends.split(" to ")
    assert (shown, high, len(low)) == ("0.9", "1.0", 3)
    assert float(low) <= found[0]


@pytest.mark.parametrize(
    ("value", "ci", "said"),
    [
        (1.134, [1.097, 1.16], ("1.13", "1.09 to 1.16")),
        (1.3294, [1.3271, 1.3318], ("1.33", "1.327 to 1.332")),
        (-0.0001, [-0.0002, 0.0], ("0.00", "-0.001 to 0.000")),
        (1.25, [1.25, 1.25], ("1.25", "1.250 to 1.250")),
        (1.254, None, ("1.25", "")),
    ],
)
def test_an_estimate_has_the_digits_that_its_interval_supports(value, ci, said):
    assert wording.estimate(value, ci) == said


@pytest.mark.parametrize(
    ("value", "ci", "said", "outcome"),
    [
        (1.1052, [1.1041, 1.1069], ("1.105", "1.104 to 1.107"), "better"),
        (0.98012, [0.98008, 0.98016], ("0.98012", "0.98008 to 0.98016"), "worse"),
        (1.03, [1.004, 1.06], ("1.030", "1.004 to 1.060"), "better"),
        (1.03, [0.91, 1.24], ("1.03", "0.91 to 1.24"), "not distinguishable"),
        (1.0, [1 + 1e-12, 1 + 2e-12], ("1.00000", "1.00000 to 1.00000"), "not distinguishable"),
    ],
)
def test_a_ratio_shows_its_interval_and_the_side_of_one_that_it_is_on(value, ci, said, outcome):
    assert (wording.ratio(value, ci), wording.paired_outcome(ci, 10)) == (said, outcome)
