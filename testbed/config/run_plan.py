"""A plan with all that the user gave: the simulator's settings and the channel file too."""

import contextlib
import dataclasses
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from msgspec.structs import replace
from numpy.typing import ArrayLike

from radio.arrays import Complex
from scheme import Scheme
from scheme.baselines import applicable
from testbed.config.bench import Bench
from testbed.config.channels.load import ChannelReader, Channels, Network
from testbed.config.channels.responses import Band
from testbed.config.curves import CONTROL, EVERY_BASELINE
from testbed.config.further_curves import GivenCurves, further_schemes, split
from testbed.config.load import GIVEN_CHANNELS, bench_scheme, load_bench
from testbed.config.overrides import Overrides, parse_overrides
from testbed.config.plan import Plan
from testbed.errors import InputError

HOPS_REPEAT_CHANNELS = (
    'With experiment.move = "hop", every placement repeats the first of the given channels, which '
    'do not change with the carrier. Set experiment.move = "prompt" to run them all.'
)


@dataclass(frozen=True, eq=False)
class RunPlan(Plan):
    """Nodes and coordinator are given `blind`, never this. `given` saves reading channels again."""

    bench: Bench
    given: Channels | None = None

    @cached_property
    def blind(self) -> Plan:
        """The plan without the simulator's settings or the seed."""
        known = {field.name: getattr(self, field.name) for field in dataclasses.fields(Plan)}
        known["bench"] = self.bench.setup()
        return Plan(**known)

    @cached_property
    def channels(self) -> Complex | None:
        """The taps in the bench's channel file, if the run uses one."""
        given = self.given or _read(self, ChannelReader(quiet=True), True, repeats=True)
        return given.taps if given else None

    @property
    def hops_repeat_channels(self) -> bool:
        """Whether the run hops over given channels. A hop leaves the antennas where they are."""
        bench = self.bench
        hops = bench.experiment.move == "hop" and bench.experiment.placements > 1
        return hops and bench.backend != "lab" and bool(bench.simulator.channel_file)


def load_plan(
    bench: str | Path | Bench,
    overrides: Overrides = (),
    seed: int | None = None,
    scheme: Scheme | None = None,
    channels: ArrayLike | ChannelReader | None = None,
    curves: GivenCurves | None = None,
    hardware: bool = True,
) -> RunPlan:
    """A bench and all the files that it names, checked before anything starts.

    `scheme` and an array of `channels` take the place of the bench's own, and `curves` add to its.
    Without `hardware` the plan is for a calculation, which no limit of a device binds.
    """
    reader = channels if isinstance(channels, ChannelReader) else ChannelReader(channels)
    loaded = load_bench(bench, overrides, seed, scheme, reader.array is not None, curves)
    scheme = scheme or bench_scheme(loaded)
    plan = RunPlan(loaded, scheme, further=further_schemes(loaded, scheme, split(curves)[0]))
    plan = _with_every_baseline(plan, hardware)
    loaded = plan.bench
    if hardware:
        plan.check_hardware()
    changed = [change.path for change in parse_overrides(overrides)]
    repeats = reader.array is None and ("simulator", "channel_file") not in changed
    repeats = repeats and _names_a_runs_channels(loaded)
    if not (given := _read(plan, reader, ("simulator", "snr_db") in changed, repeats)):
        return plan
    # Going round the file again would pass repeats off as fresh draws.
    if (placements := len(given.taps)) < loaded.experiment.placements:
        count = f"{placements} placements" if placements > 1 else "one placement"
        reader.say(f"The channel file has {count}, so no more are run.")
        loaded = replace(loaded, experiment=replace(loaded.experiment, placements=placements))
    plan = dataclasses.replace(plan, bench=replace(loaded, simulator=given.model), given=given)
    if plan.hops_repeat_channels:
        reader.say(HOPS_REPEAT_CHANNELS)
    return plan


def _with_every_baseline(plan: RunPlan, hardware: bool) -> RunPlan:
    """Replace "all" by names. If the controller cannot hold them all, the weakest are left out."""
    experiment = plan.bench.experiment
    if EVERY_BASELINE not in experiment.baselines:
        return plan
    names = [*applicable(plan.scheme.links), CONTROL]
    weakest_first = sorted(names, key=lambda name: name not in (CONTROL, "tin", "tdma"))
    for count in range(len(names) + 1):
        kept = tuple(name for name in names if name not in weakest_first[:count])
        bench = replace(plan.bench, experiment=replace(experiment, baselines=kept))
        plan = dataclasses.replace(plan, bench=bench)
        with contextlib.suppress(InputError):
            if hardware:
                plan.check_hardware()
            break
    return plan


def _names_a_runs_channels(bench: Bench) -> bool:
    """Whether a run stored this bench with its channel file. Early releases made no copy of it."""
    release = bench.versions.get("bia-testbed")
    is_copy = Path(bench.simulator.channel_file or "").stem == Path(GIVEN_CHANNELS).stem
    return bool(release) and (is_copy or release in ("0.1.0", "0.2.0"))


def _read(plan: RunPlan, reader: ChannelReader, snr_is_set: bool, repeats: bool) -> Channels | None:
    bench = plan.bench
    if bench.backend == "lab" or not bench.simulator.channel_file:
        return None
    shape = len(plan.receivers), plan.transmit_antennas, plan.layout.modes
    network = Network(*shape, plan.users, bool(plan.scheme.wanted.all()), plan.gain_offsets_db)
    band = Band(plan.carrier_hz, bench.radio.sample_rate_hz)
    return reader.read(bench.simulator, band, network, snr_is_set, repeats)
