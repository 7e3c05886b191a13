"""The symbol-level SINRs: the compiled loop against its twin, and both against theory."""

import numpy as np
import pytest

from scheme import Scheme, construct
from scheme.rates import Errors, stream_sinrs
from scheme.sinr import elimination_order

AMPLITUDES = np.array([0.1, 10, 1e4])


def rayleigh(draws, scheme, seed=0):
    shape = draws, scheme.transmit_antennas, max(2, scheme.mode_count), 2
    return np.random.default_rng(seed).standard_normal(shape).view(complex)[..., 0] / np.sqrt(2)


@pytest.mark.parametrize("kind", ["zf", "mmse", "sic"])
@pytest.mark.parametrize(
    "keys",
    [("hadamard", 5), ("published", 4), ("spread", 4), ("broadcast", 2, 2, 3), ("alamouti", 2)],
)
def test_the_compiled_loop_gives_the_sinrs_of_its_twin(keys, kind):
    built = construct(*keys)
    for scheme in (built, built.held_still()):
        h = rayleigh(1003, built)
        h[-1, 0] = h[-2] = 0  # one dead link, and a receiver that gets nothing
        for errors in (Errors(), Errors(1e-3, 0.01)):
            many, few = (
                stream_sinrs(scheme, 1, each, kind, errors, AMPLITUDES).sinr for each in (h, h[-9:])
            )
            # ZF's loading is 1e-13 of the trace, so rounding leaves it three digits at worst.
            digits = 2e-3 if kind == "zf" else 1e-5
            np.testing.assert_allclose(many[..., -9:], few, rtol=digits, atol=1e-9)


def test_the_elimination_order_lists_every_entry_of_the_cholesky_factor():
    rng = np.random.default_rng(1)
    sent = (rng.random((30, 20)) < 0.1) | np.eye(30, 20, dtype=bool)
    order, filled = elimination_order(sent)
    a = (sent * rng.standard_normal(sent.shape))[:, order]
    assert np.array_equal(np.linalg.cholesky(a.T @ a + np.eye(20)) != 0, filled)


def test_a_star_of_slots_is_eliminated_from_its_points_without_any_fill():
    sent = np.eye(8, 9, 1, dtype=bool)
    sent[:, 0] = True
    assert elimination_order(sent)[1].sum() == 9 + 8


def test_errors_limit_a_single_link_to_their_inverse():
    scheme = construct("tdma", 2)
    h = rayleigh(5, scheme)
    snr = np.outer(AMPLITUDES**2, np.abs(h[:, 0, 0]) ** 2)
    sinr = stream_sinrs(scheme, 0, h, "zf", Errors(1e-3), AMPLITUDES).sinr[:, 0]
    np.testing.assert_allclose(sinr, 1 / (1 / snr + 1e-3), rtol=1e-6)


def test_drift_leaks_as_much_as_rotating_the_interferer_does():
    """Two orthogonal masks. A phase step of θ between the slots leaks sin²(θ/2) of the other."""
    scheme = Scheme([[1, 1], [1, 1]], [[[1, 1]], [[1, -1]]])
    sinr = stream_sinrs(scheme, 0, np.ones((1, 2, 2)), "zf", Errors(0, 0.02), 1e6).sinr
    assert sinr.item() == pytest.approx(1 / np.sin(0.01) ** 2, rel=1e-3)
