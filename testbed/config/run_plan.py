"""Resolves a request into a plan, which is checked in full before anything starts."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from msgspec.structs import replace

from radio.arrays import Complex
from scheme import Scheme, SchemeError, construct
from scheme.baselines import applicable
from testbed import migration
from testbed.config.bench import Bench, one_radio_each, with_stated_devices
from testbed.config.channels.load import ChannelReader, Channels, Network
from testbed.config.channels.responses import Band
from testbed.config.curves import CONTROL, EVERY_BASELINE, MAIN
from testbed.config.overrides import Overrides, apply_overrides
from testbed.config.plan import Plan, tested_curves
from testbed.config.request import BenchSource, Request
from testbed.config.rules import check_fit, problems, refuse_first
from testbed.config.schema import CurveEntry, ExperimentSection, ReceiverEntry, TransmitterEntry
from testbed.config.scheme_file import read_scheme
from testbed.errors import CurveError, InputError

DEFAULT_CARRIER_HZ = 915_000_000
DEFAULT_BACK_OFF_DB = 10.0
"""How far below its full output a simulated radio transmits, unless a gain is stated."""

LAB_SNR_DB, RADIO_TOP_DB = 40.0, 30.0
WINDOW_DB, FLOOR_MARGIN_DB = 20.0, 6.0
"""The default window is this wide, and ends at least this far below the radios' own errors."""


@dataclass(frozen=True, eq=False)
class RunPlan(Plan):
    """Nodes and the coordinator get `blind`, never this. `given` caches the channel file."""

    bench: Bench
    given: Channels | None = None

    @cached_property
    def blind(self) -> Plan:
        """The plan without the simulator's settings or the seed."""
        return Plan(self.bench.setup(), self.tested, receiver_names=self.receiver_names)

    @cached_property
    def channels(self) -> Complex | None:
        """The taps in the bench's channel file, if the run uses one."""
        given = self.given or self.read_channels(ChannelReader(quiet=True))
        return given.taps if given else None

    def read_channels(
        self, reader: ChannelReader, snr_is_set: bool = True, repeats: bool = True
    ) -> Channels | None:
        """Fit the bench's channel file to this network. The defaults are those of a stored run."""
        bench = self.bench
        if bench.backend == "lab" or not bench.simulator.channel_file:
            return None
        shape = len(self.receivers), self.transmit_antennas, self.layout.modes
        network = Network(*shape, self.users, bool(self.scheme.wanted.all()), self.gain_offsets_db)
        band = Band(self.carrier_hz, bench.radio.sample_rate_hz)
        return reader.read(bench.simulator, band, network, snr_is_set, repeats)


def load_plan(
    bench: BenchSource, overrides: Overrides = (), seed: int | None = None, **given: Any
) -> RunPlan:
    """The plan of a `Request` with these arguments. No custom equaliser is imported."""
    return resolve(Request.of(bench, overrides, seed, **given))


def load_bench(bench: BenchSource, overrides: Overrides = (), seed: int | None = None) -> Bench:
    """The resolved bench alone, without the channels or the frames that `resolve` checks."""
    return _with_schemes(Request.of(bench, overrides, seed), hardware=True).bench


def resolve(request: Request, hardware: bool = True) -> RunPlan:
    """The requested bench with its defaults filled in, and all the files that it names.

    Without `hardware` the plan is for a calculation, which no limit of a device binds.
    """
    plan = _with_baselines(_with_schemes(request, hardware), hardware)
    bench, reader = plan.bench, request.channels
    other_channels = reader.array is not None or request.sets("simulator.channel_file")
    path = bench.simulator.channel_file or ""
    repeats = not other_channels and migration.names_runs_channels(bench.versions, path)
    if not (given := plan.read_channels(reader, request.sets("simulator.snr_db"), repeats)):
        return plan
    hops = bench.experiment.move == "hop" and bench.experiment.placements > 1
    if hops and (not repeats or request.sets("experiment.move")):
        raise InputError(
            f"{request.origin}: experiment.move: given channels do not change with the carrier, "
            'so every hop would repeat one placement. Set experiment.move = "prompt".'
        )
    # Repeating the file's placements would count them as independent draws.
    if (placements := len(given.taps)) < bench.experiment.placements:
        plan = plan.with_experiment(placements=placements)
        if hardware or request.sets("experiment.placements"):
            count = f"{placements} placements" if placements > 1 else "one placement"
            reader.say(f"The channel file has {count}, so no more are run.")
    return dataclasses.replace(plan, bench=replace(plan.bench, simulator=given.model), given=given)


def _with_schemes(request: Request, hardware: bool) -> RunPlan:
    """The checked bench with its defaults, and the curves under test."""
    if (request.bench.versions or not request.path) and (request.changes or request.schemes):
        request = dataclasses.replace(request, bench=with_stated_devices(request.bench))
    bench = request.overridden()
    main = _main_scheme(bench, request)
    bench = replace(
        bench,
        scheme=replace(bench.scheme, users=main.users),
        transmitters=bench.transmitters or one_radio_each(main.transmit_antennas),
        receivers=bench.receivers or (ReceiverEntry(),) * main.users,
    )
    bench = apply_overrides(bench, [change for change in request.changes if change.is_of_a_device])
    bench = replace(_with_default_gains(bench), experiment=_with_default_sweep(bench))
    refuse_first(request.origin, problems(bench, main, hardware))
    schemes = [main]
    for number, entry in enumerate(bench.curves, 1):
        try:
            schemes.append(_given_scheme(request, entry.name, main.users) or _scheme(entry, main))
            check_fit(bench, schemes[-1], main)
        except (SchemeError, InputError) as error:
            reason = f"{str(error).rstrip('.')}."
            where = f"{bench.name}: curves.{number} ({entry.name})"
            raise CurveError(f"{where}: {reason}", reason) from None
    return RunPlan(bench, tested_curves(bench, schemes))


def _given_scheme(request: Request, curve: str, users: int) -> Scheme | None:
    source = request.schemes.get(curve)
    scheme = source(users) if callable(source) else source
    if source is not None and not isinstance(scheme, Scheme):
        raise InputError(f"expected a Scheme from your function, got {type(scheme).__name__}")
    return scheme


def _main_scheme(bench: Bench, request: Request) -> Scheme:
    keys, given = bench.scheme, MAIN in request.schemes
    try:
        if not keys.file:
            return construct(keys.construction, keys.users, keys.modes, keys.transmit_antennas)
        scheme = _given_scheme(request, MAIN, keys.users) or read_scheme(keys.file)
    except (SchemeError, InputError) as error:
        key = "scheme.file" if keys.file and not given else "scheme"
        raise InputError(f"{request.origin}: {key}: {str(error).rstrip('.')}.") from None
    other_users = request.sets("scheme.users") and keys.users != scheme.users
    if other_users or request.sets("scheme.construction"):
        key = "scheme.users" if other_users else "scheme.construction"
        source = "a Scheme is given" if given else "scheme.file is. Add --set scheme.file= too"
        raise InputError(f"{request.origin}: {key}: cannot be set while {source}.")
    return scheme


def _scheme(entry: CurveEntry, main: Scheme) -> Scheme:
    """An entry that describes no scheme has the main one, to try it with another equaliser."""
    if entry.file:
        if entry.construction:
            raise InputError("it has both a file and a construction. Keep one")
        return read_scheme(entry.file)
    if not entry.construction:
        if entry.users or entry.modes or entry.transmit_antennas:
            raise InputError("it has a construction's keys, but no construction. Name one")
        return main
    antennas = entry.transmit_antennas
    if not (antennas or main.is_interference_channel):
        antennas = main.transmit_antennas
    return construct(entry.construction, entry.users or main.users, entry.modes or 2, antennas)


def _with_default_gains(bench: Bench) -> Bench:
    """The carrier and each transmit gain. Only a lab has no defaults for them."""

    def gain_db(entry: TransmitterEntry) -> float:
        if bench.radio.tx_gain_db is not None:
            return bench.radio.tx_gain_db
        return bench.family(entry).full_output_db - DEFAULT_BACK_OFF_DB

    radio = bench.radio
    if bench.backend != "lab":
        carrier_hz = radio.carrier_hz or DEFAULT_CARRIER_HZ
        radio = replace(radio, carrier_hz=carrier_hz, tx_gain_db=gain_db(bench.transmitters[0]))
    transmitters = tuple(
        replace(entry, gain_db=entry.gain_db or (gain_db(entry),) * len(entry.antennas))
        for entry in bench.transmitters
    )
    return replace(bench, radio=radio, transmitters=transmitters)


def _with_default_sweep(bench: Bench) -> ExperimentSection:
    """Powers in steps of 10 dB down to an SNR of 0 dB, and a window below the error floor.

    Only ideal radios have no floor. A Pluto's lies near 34 dB, and a lab is taken to be the same.
    """
    model, experiment = bench.simulator, bench.experiment
    snr_db, top_db = (LAB_SNR_DB, RADIO_TOP_DB) if bench.backend == "lab" else (model.snr_db, 60.0)
    if model.error_level or model.band_limited or model.converter_bits:
        clear_db = -10 * math.log10(model.error_level or 1e-10) - FLOOR_MARGIN_DB
        top_db = min(RADIO_TOP_DB, 10 * math.floor(clear_db / 10))
    steps = max(2, round(snr_db / 10))
    power_db = sorted(experiment.power_db or (10.0 * (n - steps) for n in range(steps + 1)))
    top_db = float(min(top_db, snr_db + power_db[-1]))
    window_db = experiment.window_db or (top_db - WINDOW_DB, top_db)
    return replace(experiment, power_db=tuple(power_db), window_db=window_db)


def _with_baselines(plan: RunPlan, hardware: bool) -> RunPlan:
    """Replaces "all" by names. If the controller cannot hold them all, the weakest are left out."""
    names, weakest_first = plan.bench.experiment.baselines, []
    if EVERY_BASELINE in names:
        names = (*applicable(plan.scheme.links), CONTROL)
        weakest_first = sorted(names, key=lambda name: name not in (CONTROL, "tin", "tdma"))
    while True:
        plan = plan.with_experiment(baselines=names)
        try:
            if hardware:
                plan.check_hardware()
            return plan
        except InputError:
            if not weakest_first:
                raise
            weakest = weakest_first.pop(0)
            names = tuple(name for name in names if name != weakest)
