"""Turns a run's journal into labelled results, and any results into a `Summary`."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from radio.arrays import Real, Whole
from radio.frame.ofdm import DATA, SUBCARRIERS
from scheme import certify
from scheme.baselines import usually_strongest
from scheme.certificate import losses
from scheme.rates import Errors
from testbed.backends import CALCULATED, evidence_of
from testbed.backends.calculated import not_modelled
from testbed.config.curves import LIMIT, Curve, Role
from testbed.config.run_plan import RunPlan
from testbed.errors import Finding
from testbed.measurement import dof
from testbed.measurement.calculation import fill_in, fill_in_ideal
from testbed.measurement.channel_distance import repeats
from testbed.measurement.findings import evidence_in, findings
from testbed.measurement.findings.hardware import error_level
from testbed.measurement.findings.interference import without_spoiled
from testbed.measurement.findings.modes import mode_separation
from testbed.measurement.intervals import Interval, interval
from testbed.measurement.results import chosen_modes, empty_results, sum_rates, values
from testbed.measurement.summary import (
    CurveSummary,
    FailedPlacement,
    Pair,
    StillLimit,
    StoredFinding,
    Summary,
    Synchronisation,
    UserRates,
)
from testbed.measurement.totals import Totals
from testbed.measurement.verdict import Judgement, gain, judge
from testbed.protocol.messages import Loss
from testbed.storage.records import FORMAT, Failure


@dataclass(frozen=True)
class Ending:
    """How a run ended: the `error` that cut it short, with its `causes`, and other `notes`."""

    error: str = ""
    notes: tuple[str, ...] = ()
    causes: tuple[Finding, ...] = ()


def measured_results(totals: Totals) -> xr.Dataset:
    """A run's finished placements. The omitted baselines are calculated on the measured channels.

    They get the radios' measured errors, but no loss to channel estimation, which favours them.
    """
    plan, done = totals.plan, totals.finished
    shape = -1, plan.users, plan.transmit_antennas, plan.layout.modes, SUBCARRIERS.size
    channels = np.reshape([placement.channel for placement in done], shape)
    evidence = evidence_of(plan.bench.backend, totals.radios.serials)
    results = empty_results(plan, sorted(totals.placements), channels, evidence)
    if not done:
        return results
    sent = slice(len(plan.curves))
    for row, placement in enumerate(done):
        results["rate"].data[sent, row] = placement.rates
        results["ber"].data[sent, row] = placement.bit_errors.sum(2) / placement.bits.sum(2)
        results["snr"].data[row] = placement.snr
        for (curve, user), modes in placement.modes.items():
            results["modes"].data[curve, row, user, : len(modes)] = modes
    results["frames"].data[sent] = [totals.sent[curve.name] for curve in plan.curves]
    results["frames_lost"].data[sent] = [totals.lost[curve.name].total() for curve in plan.curves]
    results["delivered"].data[:] = [_delivered(totals, curve) for curve in plan.all_curves]
    results["hard_decisions"].data[:] = [c.name in totals.nonlinear for c in plan.all_curves]
    sampled, errors = channels[..., DATA[::4]], Errors(error_level(evidence_in(totals, results)))
    fill_in(plan, results, plan.omitted, sampled, errors)
    fill_in_ideal(plan, results, plan.all_curves, sampled)
    return results


def _delivered(totals: Totals, curve: Curve) -> float:
    """The share of a curve's air time that losses leave.

    Which curve a fault hits is chance, so losses are pooled. A misplaced antenna edge is charged
    only to the curves that switch. A placement that could not be measured has lost all its frames.
    """
    done = totals.finished
    sent, lost = sum(p.sent for p in done), sum((p.lost for p in done), Counter[str]())
    charged = lost.total() - (lost[Loss.EDGE] if curve.scheme.mode_count == 1 else 0)
    return (1 - charged / sent) * len(done) / len(totals.failed | totals.placements.keys())


def summarise(totals: Totals, ending: Ending, results: xr.Dataset) -> Summary:
    """Everything that the results show. A calculation's `totals` hold no frames."""
    plan, bench, count = totals.plan, totals.plan.bench, results.sizes["placement"]
    certificate, channels = certify(plan.scheme), results["channel"].data
    independent = bench.experiment.move != "hop" and not repeats(channels[:, : len(plan.receivers)])
    curves, judged = _curves(plan, results, independent) if count else ({}, Judgement({}, {}, None))
    evidence = evidence_in(totals, results, curves)
    found = findings(evidence, plan)
    separation = mode_separation(channels, plan.scheme.wanted).round(4).tolist() if count else []
    tried = len(totals.failed.union(results["placement"].data - 1))
    summary = Summary(
        format=FORMAT,
        name=bench.name,
        backend=bench.backend,
        evidence=results.attrs["evidence"],
        complete=bool(count) and tried >= bench.experiment.placements and not ending.error,
        error=ending.error or None,
        seed=bench.seed,
        users=plan.users,
        receivers=len(plan.receivers),
        construction="file" if bench.scheme.file else bench.scheme.construction,
        certified_dof=str(certificate.dof),
        certificate_exact=certificate.exact,
        decodable=certificate.decodable,
        placements=count,
        placements_failed=len(totals.failed),
        independent=independent,
        failures=[_failure(totals, failure) for failure in totals.failures],
        air_s=round(totals.air_s, 3),
        verdict=judged.verdict,
        gain=judged.gains.get(plan.main.name),
        net_gain=judged.net_gains.get(plan.main.name),
        curves=curves,
        without_spoiled=without_spoiled(evidence),
        mode_separation=[[None if np.isnan(x) else x for x in row] for row in separation],
        sync=_sync(totals),
        lost_frames=dict(sum(totals.lost.values(), Counter[str]())),
        findings=[_stored(finding, ending) for finding in found],
        notes=list(ending.notes),
        usually_strongest=usually_strongest(plan.scheme.links),
        not_modelled=not_modelled(bench) if results.attrs["evidence"] == CALCULATED else [],
    )
    if curves:
        summary.pairs = list(_pairs(results, summary))
        summary.still_limit = _still_limit(plan, results, summary)
        summary.overtakes_db = {n: _overtakes_db(summary, c) for n, c in summary.compared.items()}
        summary.crossover_db = _tdma_crossovers(plan, results, summary)
    summary.warnings = [*ending.notes, *_remarks(plan, summary), *(f.text for f in found)]
    return summary


def _curves(
    plan: RunPlan, results: xr.Dataset, independent: bool
) -> tuple[dict[str, CurveSummary], Judgement]:
    """The bench's curves by name, and any omitted baseline that turns out to be the best."""
    experiment = plan.bench.experiment
    snr_db = 10 * np.log10(results["snr"].data.mean(axis=0, dtype=float) + 1e-30)
    fitted = dof.window(snr_db, experiment.window_db)
    at_top = {curve.name: sum_rates(results, curve.name, fitted[-1]) for curve in plan.all_curves}
    delivered = dict(zip(at_top, results["delivered"].data.tolist(), strict=True))
    unscored = results["curve"].data[results["hard_decisions"].data].tolist()
    judged = judge(plan, at_top, experiment.power_db[fitted[-1]], delivered, independent, unscored)
    best = {each.over for each in (*judged.gains.values(), *judged.net_gains.values())}
    curves, ci = {}, interval if independent else lambda _: None
    for curve in (*plan.curves, *(each for each in plan.omitted if each.name in best)):
        curves[curve.name] = own = _curve(plan, results, curve, snr_db, fitted, ci)
        own.gain, own.net_gain = judged.gains.get(curve.name), judged.net_gains.get(curve.name)
    return curves, judged


def _curve(
    plan: RunPlan,
    results: xr.Dataset,
    curve: Curve,
    snr_db: Real,
    fitted: list[int],
    ci: Callable[[Real], Interval],
) -> CurveSummary:
    own, certificate = results.sel(curve=curve.name), certify(curve.scheme)
    power_db, calculated = results["power_db"].data, results.attrs["evidence"] == CALCULATED
    rates, ber = sum_rates(results, curve.name), own["ber"].data
    sum_rate = rates.mean(axis=0)
    ideal = sum_rate + np.nanmean(own["ideal_sum_rate"].data - rates, axis=0)
    # Hard decisions cap the rate at the constellation's bits, so it has no slope to speak of.
    scored = not own["hard_decisions"]
    slopes = dof.slope(power_db[fitted], rates[:, fitted]) if scored and fitted[1:] else None
    floor_db = dof.error_floor_db(snr_db, sum_rate, ideal) if scored else None
    tested = curve if curve.role is Role.UNDER_TEST else plan.main
    net_share = plan.net_share(curve, tested) * float(own["delivered"])
    label = f"{curve.label} (calculated)" if own["omitted"] and not calculated else curve.label
    by_user = own["rate"].data[:, fitted[-1]].T, chosen_modes(results, curve).swapaxes(0, 1)
    return CurveSummary(
        label=label,
        role=curve.role,
        omitted=bool(own["omitted"]),
        equaliser=curve.equaliser if calculated else curve.own_name or curve.equaliser,
        hard_decisions=not scored,
        certified_dof=str(certificate.dof),
        certificate_exact=certificate.exact,
        decodable=certificate.decodable,
        power_db=power_db.tolist(),
        snr_db=snr_db.tolist(),
        sum_rate=sum_rate.tolist(),
        sum_rate_ci=[_bounded(ci(each), np.inf) for each in rates.T],
        net_sum_rate=(sum_rate * net_share).tolist(),
        ideal_sum_rate=ideal.tolist(),
        ber=ber.mean(axis=0, dtype=float).tolist(),
        # Errors cluster in deep fades, so without any the count of bits gives no bound.
        ber_ci=[_bounded(ci(each.astype(float)), 1) if each.any() else None for each in ber.T],
        dof=None if slopes is None else float(slopes.mean()),
        dof_ci=None if slopes is None else ci(slopes),
        window_db=list(plan.bench.experiment.window_db),
        fitted_power_db=power_db[fitted].tolist(),
        floor_snr_db=floor_db,
        window_in_floor=floor_db is not None and bool(snr_db[fitted[-1]] > floor_db),
        users=list(map(_user_rates, *by_user)),
        frames=int(own["frames"]),
        frames_lost=int(own["frames_lost"]),
    )


def _bounded(ends: Interval, most: float) -> Interval:
    """Limits the interval of a quantity in [0, `most`]. None if its upper end exceeds `most`."""
    return [max(ends[0], 0.0), ends[1]] if ends and ends[1] <= most else None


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


def _pairs(results: xr.Dataset, summary: Summary) -> Iterator[Pair]:
    """Each additional scheme's ratio to the first, on the same placements."""
    (first, main), *others = summary.tested.items()
    reference, power_db = {first: sum_rates(results, first, main.top)}, main.power_db[main.top]
    for name, curve in others:
        found = gain(sum_rates(results, name, main.top), reference, power_db, summary.independent)
        if found and not (curve.hard_decisions or main.hard_decisions):
            yield Pair(name, first, power_db, found.ratio, found.ci)


def _still_limit(plan: RunPlan, results: xr.Dataset, summary: Summary) -> StillLimit | None:
    limit = next((curve for curve in plan.omitted if curve.name == LIMIT), None)
    if not (limit and summary.gain):
        return None
    limits, top = sum_rates(results, LIMIT), summary.main.top
    shares = [
        plan.net_share(curve, plan.main) * float(values(results, "delivered", curve.name))
        for curve in (plan.main, limit)
    ]
    rates, at = (
        sum_rates(results, plan.main.name, top),
        (summary.gain.power_db, summary.independent),
    )
    over, net = (gain(rates * x, {LIMIT: limits[:, top]}, *at) for x in (1, shares[0] / shares[1]))
    return StillLimit(limits.mean(axis=0).tolist(), over, net) if over and net else None


def _overtakes_db(
    summary: Summary, other: CurveSummary, saved_db: float = 0, added: Real | float = 0
) -> float | None:
    """The SNR from which the main curve stays ahead of another, which may be shifted first."""
    main, snr_db = summary.main, np.array(summary.main.snr_db)
    shifted = snr_db - saved_db, np.array(other.sum_rate) + added
    return (
        None if main.hard_decisions else dof.crossover_db(snr_db, np.array(main.sum_rate), *shifted)
    )


def _tdma_crossovers(
    plan: RunPlan, results: xr.Dataset, summary: Summary
) -> dict[str, float | None]:
    """Where the main curve overtakes TDMA, for three ways of comparing them fairly."""
    if not (tdma := summary.curves.get("tdma")):
        return {}
    scheme = next(curve.scheme for curve in plan.baselines if curve.name == "tdma")
    saved_db = 10 * np.log10(plan.scheme.slot_powers.mean() / scheme.slot_powers.mean())
    gained = results["strongest_tdma"].data - values(results, "ideal_sum_rate", "tdma")
    return {
        "equal_peak_power": _overtakes_db(summary, tdma),
        "equal_average_power": _overtakes_db(summary, tdma, saved_db=saved_db),
        "tdma_best_mode": _overtakes_db(summary, tdma, added=np.nanmean(gained, 0, float)),
    }


def scheme_warnings(plan: RunPlan) -> list[str]:
    """Which schemes under test do not decode. That is known before they run."""
    return [
        f"{f'The scheme of {curve.label}' if plan.tested[1:] else 'This scheme'} does not decode. "
        + " ".join(lost)
        for curve in plan.tested
        if (lost := losses(curve.scheme))
    ]


def _remarks(plan: RunPlan, summary: Summary) -> Iterator[str]:
    """What a reader must know of the method, and why a figure is missing."""
    yield from scheme_warnings(plan)
    if len(plan.passes) > 1 and not summary.calculated:
        yield (
            f"{len(plan.receivers)} receiver(s) played the {plan.users} users in turn, with all "
            "transmitters on. The sum rate adds the rates of those passes."
        )
    for curve in plan.tested:
        if curve.own_name and summary.calculated:
            yield f"{curve.label} was calculated with zero-forcing, not with {curve.own_name}."
        elif curve.own_name:
            yield f"{curve.label} was decoded by the custom equaliser {curve.own_name}."
    if not summary.curves:
        return
    if not summary.complete:
        wanted = plan.bench.experiment.placements
        yield f"Only {summary.placements} of {wanted} placements finished."
    if len(summary.main.fitted) < 2:
        low_db, high_db = summary.main.window_db
        yield (
            f"There is no slope, because only one power lies in or nearest to the window of "
            f"{low_db:g} to {high_db:g} dB. Change experiment.window_db or experiment.power_db."
        )


def _failure(totals: Totals, failure: Failure) -> FailedPlacement:
    codes = [finding.code for finding in failure.findings]
    later = failure.placement in totals.placements
    return FailedPlacement(failure.placement + 1, failure.reason, later, codes, failure.nodes)


def _stored(found: Finding, ending: Ending) -> StoredFinding:
    parts = list(found.nodes), found.observed, found.cause, found.fix
    remedies = list(found.remedies)
    in_error = any(found.text == cause.text for cause in ending.causes)
    return StoredFinding(
        found.code, ", ".join(found.nodes), found.text, *parts, in_error, found.figures, remedies
    )


def _sync(totals: Totals) -> Synchronisation:
    kinds = Counter(event.kind for _, event in totals.events)
    return Synchronisation(
        first_lock_s=next((t for t, event in totals.events if event.kind == "locked"), None),
        carrier_rms_hz=totals.loop_rms("carrier_hz"),
        timing_rms_samples=totals.loop_rms("timing_samples"),
        edge_rms_samples=totals.loop_rms("edge_samples"),
        crystal_ppm={name: round(ppm, 3) for name, ppm in totals.radios.crystal_ppm.items()},
        events={kind: kinds[kind] for kind in ("unlocked", "underflow", "overflow", "reboot")},
    )
