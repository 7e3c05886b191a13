"""Loads a plan together with what nodes must not see: the simulator's settings and channels."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from msgspec.structs import replace
from numpy.typing import ArrayLike

from radio.arrays import Complex
from scheme import Scheme
from scheme.baselines import applicable
from testbed import migration
from testbed.config.bench import Bench
from testbed.config.channels.load import ChannelReader, Channels, Network
from testbed.config.channels.responses import Band
from testbed.config.curves import CONTROL, EVERY_BASELINE
from testbed.config.further_curves import GivenCurves
from testbed.config.load import GIVEN_CHANNELS, resolve
from testbed.config.overrides import Overrides, parse_overrides, with_seed
from testbed.config.plan import Plan
from testbed.errors import InputError

HOPS_REPEAT_CHANNELS = (
    'With experiment.move = "hop", every placement repeats the first of the given channels, which '
    'do not change with the carrier. Set experiment.move = "prompt" to run them all.'
)


@dataclass(frozen=True, eq=False)
class RunPlan(Plan):
    """Nodes and the coordinator get `blind`, never this. `given` caches the channel file."""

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
    changes, from_array = parse_overrides(with_seed(overrides, seed)), reader.array is not None
    loaded, (main, *further) = resolve(bench, changes, scheme, from_array, curves, hardware)
    plan = _with_baselines(RunPlan(loaded, main, further=tuple(further)), hardware)
    loaded, changed = plan.bench, {change.key for change in changes}
    repeats = not (from_array or "simulator.channel_file" in changed) and _is_stored_with_channels(
        loaded
    )
    if not (given := _read(plan, reader, "simulator.snr_db" in changed, repeats)):
        return plan
    # Repeating the file's placements would count them as independent draws.
    if (placements := len(given.taps)) < loaded.experiment.placements:
        count = f"{placements} placements" if placements > 1 else "one placement"
        reader.say(f"The channel file has {count}, so no more are run.")
        loaded = replace(loaded, experiment=replace(loaded.experiment, placements=placements))
    plan = dataclasses.replace(plan, bench=replace(loaded, simulator=given.model), given=given)
    if plan.hops_repeat_channels:
        reader.say(HOPS_REPEAT_CHANNELS)
    return plan


def _with_baselines(plan: RunPlan, hardware: bool) -> RunPlan:
    """Replaces "all" by names. If the controller cannot hold them all, the weakest are left out."""
    experiment, names, weakest_first = plan.bench.experiment, plan.bench.experiment.baselines, []
    if EVERY_BASELINE in names:
        names = (*applicable(plan.scheme.links), CONTROL)
        weakest_first = sorted(names, key=lambda name: name not in (CONTROL, "tin", "tdma"))
    while True:
        bench = replace(plan.bench, experiment=replace(experiment, baselines=names))
        plan = dataclasses.replace(plan, bench=bench)
        try:
            if hardware:
                plan.check_hardware()
            return plan
        except InputError:
            if not weakest_first:
                raise
            weakest = weakest_first.pop(0)
            names = tuple(name for name in names if name != weakest)


def _is_stored_with_channels(bench: Bench) -> bool:
    """Whether a run stored this bench, and it names the channel file which that run read."""
    is_copy = Path(bench.simulator.channel_file or "").stem == Path(GIVEN_CHANNELS).stem
    return bool(bench.versions) and (
        is_copy or migration.may_name_original_channels(bench.versions)
    )


def _read(plan: RunPlan, reader: ChannelReader, snr_is_set: bool, repeats: bool) -> Channels | None:
    bench = plan.bench
    if bench.backend == "lab" or not bench.simulator.channel_file:
        return None
    shape = len(plan.receivers), plan.transmit_antennas, plan.layout.modes
    network = Network(*shape, plan.users, bool(plan.scheme.wanted.all()), plan.gain_offsets_db)
    band = Band(plan.carrier_hz, bench.radio.sample_rate_hz)
    return reader.read(bench.simulator, band, network, snr_is_set, repeats)
