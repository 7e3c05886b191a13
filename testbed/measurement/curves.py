"""Measures each curve: its sum rate against SNR, its slope, and the ideal equaliser's rate."""

from collections import Counter

import numpy as np

from radio.arrays import Real, Whole
from radio.frame.ofdm import DATA
from scheme import certify
from testbed.config.curves import MAIN, Curve, Role
from testbed.config.plan import Plan
from testbed.measurement import dof, model
from testbed.measurement.findings import evidence_in
from testbed.measurement.findings.hardware import error_level
from testbed.measurement.gain import gain
from testbed.measurement.intervals import interval
from testbed.measurement.results import CurveResults, Results
from testbed.measurement.summary import CurveSummary, Interval, Pair, UserRates
from testbed.measurement.totals import Totals


def results_of(totals: Totals) -> Results | None:
    """None if no placement has finished. A run's ideal rates take every fourth subcarrier."""
    plan, done = totals.plan, totals.finished
    if totals.calculated or not done:
        return totals.calculated
    channels, curves = np.array([p.channel[..., DATA[::4]] for p in done]), []
    for n, curve in enumerate(plan.curves):
        modes = totals.modes(n)
        ideal = model.user_rates(curve, channels, plan.waveform.power_db, modes=modes).sum(axis=2)
        errors, bits = np.stack([(p.bit_errors[n], p.bits[n]) for p in done], 1).sum(axis=3)
        curves.append(CurveResults(totals.rates(n), ideal, errors, bits, modes))
    snr, level = np.array([p.snr for p in done]), error_level(evidence_in(totals, {}))
    return model.with_references(plan, curves, snr, channels, level)


def measure_curves(totals: Totals, results: Results | None = None) -> dict[str, CurveSummary]:
    """Every curve by its name, or none if no placement has finished."""
    if not (results := results or results_of(totals)):
        return {}
    curves = {curve.name: _measure(totals, results, curve) for curve in totals.plan.curves}
    rates, power_db = _top_rates(results, curves), curves[MAIN].fitted_power_db[-1]
    net = {name: rates[name] * curve.net_share for name, curve in curves.items()}
    compared = [name for name, curve in curves.items() if curve.role is not Role.UNDER_TEST]
    for name in curves.keys() - compared:
        curves[name].gain, curves[name].net_gain = (
            gain(each[name], {other: each[other] for other in compared}, power_db)
            for each in (rates, net)
        )
    return curves


def pairs(results: Results, curves: dict[str, CurveSummary]) -> list[Pair]:
    """Each further curve's ratio to the main one, on the same placements."""
    rates, power_db = _top_rates(results, curves), curves[MAIN].fitted_power_db[-1]
    further = [name for name, curve in curves.items() if curve.role is Role.UNDER_TEST][1:]
    gains = {name: gain(rates[name], {MAIN: rates[MAIN]}, power_db) for name in further}
    return [Pair(name, MAIN, power_db, g.ratio, g.ci) for name, g in gains.items() if g]


def _top_rates(results: Results, curves: dict[str, CurveSummary]) -> dict[str, Real]:
    """Each curve's sum rate by placement, at the top of the window."""
    sums = (each.rates[:, curves[MAIN].top].sum(axis=1, dtype=float) for each in results.curves)
    return dict(zip(curves, sums, strict=True))


def _measure(totals: Totals, results: Results, curve: Curve) -> CurveSummary:
    plan, certificate = totals.plan, certify(curve.scheme)
    experiment, n = plan.bench.experiment, plan.curve_index(curve.name)
    power_db, own = np.array(experiment.power_db), results.curves[n]
    snr_db = 10 * np.log10(results.snr.mean(axis=0, dtype=float) + 1e-30)
    rates, errors, bits = own.sum_rates, own.bit_errors.astype(float), own.bits.astype(float)
    sum_rate = rates.mean(axis=0)
    ideal = sum_rate + np.nanmean(own.ideal - rates, axis=0)
    sent, lost = np.sum([(p.sent[n], p.lost[n]) for p in totals.finished], axis=0)
    replaced = bool(totals.calculated and curve.own_name)

    fitted = dof.window(snr_db, experiment.window_db)
    slopes = dof.slope(power_db[fitted], rates[:, fitted]) if len(fitted) > 1 else None
    floor_db = dof.error_floor_db(snr_db, sum_rate, ideal)
    return CurveSummary(
        label=curve.label + " (with ZF)" * replaced,
        role=curve.role,
        equaliser=curve.equaliser if replaced else curve.own_name or curve.equaliser,
        certified_dof=str(certificate.dof),
        certificate_exact=certificate.exact,
        decodable=certificate.decodable,
        power_db=power_db.tolist(),
        snr_db=snr_db.tolist(),
        sum_rate=sum_rate.tolist(),
        sum_rate_ci=[_bounded(ends, np.inf) for ends in map(interval, rates.T)],
        net_sum_rate=(sum_rate * plan.waveform.net_share(n) * (1 - lost / max(sent, 1))).tolist(),
        ideal_sum_rate=ideal.tolist(),
        ber=(errors.sum(axis=0) / bits.sum(axis=0)).tolist(),
        ber_ci=list(map(_ber_interval, errors.T, bits.T)),
        dof=None if slopes is None else float(slopes.mean()),
        dof_ci=None if slopes is None else interval(slopes),
        window_db=list(experiment.window_db),
        fitted_power_db=power_db[fitted].tolist(),
        floor_snr_db=floor_db,
        window_in_floor=floor_db is not None and bool(snr_db[fitted[-1]] > floor_db),
        users=list(map(_user_rates, own.rates[:, fitted[-1]].T, own.modes.swapaxes(0, 1))),
        frames=totals.sent[curve.name],
        frames_lost=totals.lost[curve.name].total(),
    )


def tdma_crossovers(
    plan: Plan, results: Results, curves: dict[str, CurveSummary]
) -> dict[str, float | None]:
    """The SNR at which the main curve overtakes TDMA, for three ways of comparing them fairly."""
    if not (measured := curves.get("tdma")):
        return {}
    tdma = plan.curves[n := plan.curve_index("tdma")]
    snr_db, rates = np.array(curves[MAIN].snr_db), np.array(curves[MAIN].sum_rate)
    baseline = np.array(measured.sum_rate)
    boost_db = 10 * np.log10(plan.scheme.slot_powers.mean() / tdma.scheme.slot_powers.mean())
    from_choice = np.nanmean(results.strongest_tdma - results.curves[n].ideal, axis=0, dtype=float)
    return {
        "equal_peak_power": dof.crossover_db(snr_db, rates, snr_db, baseline),
        "equal_average_power": dof.crossover_db(snr_db, rates, snr_db - boost_db, baseline),
        "tdma_best_mode": dof.crossover_db(snr_db, rates, snr_db, baseline + from_choice),
    }


def overtakes_db(curves: dict[str, CurveSummary]) -> dict[str, float | None]:
    """The SNR from which the main curve stays ahead of each baseline and control, as measured."""
    lines = {name: np.array([curve.snr_db, curve.sum_rate]) for name, curve in curves.items()}
    compared = [name for name, curve in curves.items() if curve.role is not Role.UNDER_TEST]
    return {name: dof.crossover_db(*lines[MAIN], *lines[name]) for name in compared}


def _bounded(ends: Interval, most: float) -> Interval:
    """Limits the interval of a quantity in [0, `most`]. None if its upper end exceeds `most`."""
    return [max(ends[0], 0.0), ends[1]] if ends and ends[1] <= most else None


def _ber_interval(errors: Real, bits: Real) -> Interval:
    """None without errors. They cluster in deep fades, so the count of bits gives no bound."""
    return _bounded(interval(errors, bits), 1) if errors.any() else None


def _user_rates(rates: Real, modes: Whole) -> UserRates:
    """From one user's rate and chosen modes at each placement."""
    rates, chosen = rates.astype(float), Counter(map(tuple, modes.tolist()))
    return UserRates(
        rate=float(rates.mean()),
        deviation=float(rates.std(ddof=1)) if rates.size > 1 else None,
        lowest=float(rates.min()),
        highest=float(rates.max()),
        chosen_modes={" ".join(map(str, each)): chosen[each] for each in sorted(chosen) if each},
    )
