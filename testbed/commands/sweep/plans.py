"""Turns each point of a sweep into a plan, without the additional curves that do not fit."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

from radio.receive.own_equaliser import OwnEqualiser
from scheme import Scheme, SchemeError
from testbed.commands.calculate import calculation_plan
from testbed.commands.sweep.grid import Point
from testbed.commands.sweep.table import check_columns
from testbed.config.bench import Bench
from testbed.config.channels.load import ChannelReader, Channels
from testbed.config.further_curves import GivenCurves, check_names, split, with_given_curves
from testbed.config.load import read_source
from testbed.config.overrides import apply_overrides, joined, parse_overrides
from testbed.config.own_equaliser import equaliser_name, own_equalisers, packed
from testbed.config.run_plan import RunPlan, load_plan
from testbed.config.schema import CurveEntry
from testbed.config.scheme_file import read_scheme
from testbed.config.typed_table import TableError
from testbed.errors import CurveError, InputError
from testbed.storage.manifest import channel_digest

SchemeSource: TypeAlias = Scheme | Callable[[int], Scheme]
"""A scheme, or a function from the number of users to one."""

SweptCurves: TypeAlias = Mapping[str, SchemeSource | tuple[SchemeSource, str | OwnEqualiser]]

Reasons: TypeAlias = dict[str, str]
"""Why each curve that a point lacks is left out, by the curve's name."""


class _SharedError(InputError):
    """The fault is in what all points share, so it refuses the sweep and not just one point."""


@dataclass
class Checked:
    """By point number: each valid point's plan and missing curves, and each invalid one's error."""

    plans: dict[int, RunPlan] = field(default_factory=dict)
    left_out: dict[int, Reasons] = field(default_factory=dict)
    errors: dict[int, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Planner:
    """What all points share. The fields are the arguments of `sweep`."""

    bench: str | Path | Bench
    scheme: SchemeSource | None
    channels: ChannelReader
    equaliser: str | OwnEqualiser | None
    curves: SweptCurves
    calculate: bool
    _made: dict[tuple[str, int], Scheme] = field(default_factory=dict)

    def check(self, points: Sequence[Point]) -> Checked:
        """Refuses a sweep in which no point can run, or in which a curve fits at no point."""
        checked, channels = Checked(), dict[str, Channels]()
        for point in points:
            try:
                plan, left_out = self._plan(point)
                packed(plan.own_equalisers)
            except _SharedError:
                raise
            except InputError as error:
                checked.errors[point.number] = str(error)
                continue
            check_columns(curve.name for curve in plan.curves)
            if plan.given:  # Points with the same channels share one copy of them in memory.
                given = channels.setdefault(channel_digest(plan), plan.given)
                plan = dataclasses.replace(plan, given=given)
            checked.plans[point.number], checked.left_out[point.number] = plan, left_out
        if not checked.plans:
            raise InputError(f"no point of the sweep can run. At {points[0]}: {checked.errors[1]}")
        fitted = {curve.name for plan in checked.plans.values() for curve in plan.tested}
        for number, reasons in checked.left_out.items():
            if unfitted := [name for name in reasons if name not in fitted]:
                raise InputError(
                    f"the curve {unfitted[0]} fits at no point of the sweep. "
                    f"At {points[number - 1]}: {reasons[unfitted[0]]}"
                )
        return checked

    def _plan(self, point: Point) -> tuple[RunPlan, Reasons]:
        """The point's plan, and why each curve that it lacks is left out."""
        changes = parse_overrides(point.overrides)
        relevant = [each for each in changes if each.path[0] not in ("transmitters", "receivers")]
        listed = apply_overrides(read_source(self.bench)[0], relevant)
        try:
            users = listed.scheme.users
            scheme = None if self.scheme is None else self._scheme("scheme", self.scheme, users)
        except SchemeError as error:
            raise InputError(f"scheme: {error}.") from None
        given, left_out = self._given_curves(listed, scheme)
        try:
            schemes, equalisers = split(given)
        except InputError as error:
            raise _SharedError(str(error)) from None
        names = {name: equaliser_name(equaliser) for name, equaliser in equalisers.items()}
        listed = with_given_curves(listed, schemes, names)
        try:
            check_names(listed)
        except TableError as error:
            varied = any(key.startswith("curves") for key in point.values)
            raise (InputError if varied else _SharedError)(f"{listed.name}: {error}") from None

        def load(entries: Sequence[CurveEntry]) -> RunPlan:
            overrides = joined(point.overrides, {"curves": entries} if listed.curves else {})
            curves = {entry.name: given[entry.name] for entry in entries if entry.name in given}
            loader = calculation_plan if self.calculate else load_plan
            return loader(self.bench, overrides, None, scheme, self.channels, curves)

        entries = [entry for entry in listed.curves if entry.name not in left_out]
        try:
            plan = load(entries)
        except InputError:
            # The curves share the controller's table, so the earlier ones have priority.
            plan, kept = load([]), list[CurveEntry]()
            for entry in entries:
                try:
                    plan = load([*kept, entry])
                    kept.append(entry)
                except CurveError as error:
                    left_out[entry.name] = error.reason
                except InputError as error:
                    left_out[entry.name] = str(error)
        if self.calculate:  # A calculation has no samples to give to a custom equaliser.
            return plan, left_out
        own = own_equalisers(listed, self.bench, point.overrides, self.equaliser, given)
        own = {name: function for name, function in own.items() if name not in left_out}
        return dataclasses.replace(plan, own_equalisers=own), left_out

    def _given_curves(self, bench: Bench, main: Scheme | None) -> tuple[GivenCurves, Reasons]:
        """`curves` for this bench's number of users, and why the others do not exist for it."""
        if not isinstance(self.curves, Mapping):
            return self.curves, {}  # `split` refuses it.
        if self.curves and not main and bench.scheme.file:
            main = read_scheme(bench.scheme.file)
        users = main.users if isinstance(main, Scheme) else bench.scheme.users
        given: dict[str, Any] = {}
        missing = {}
        for name, entry in self.curves.items():
            source, *equaliser = entry if isinstance(entry, tuple) and entry else (entry,)
            try:
                scheme = self._scheme(f"curves[{name!r}]", source, users)
                given[name] = (scheme, *equaliser) if equaliser else scheme
            except SchemeError as error:
                missing[name] = f"{error}."
        return given, missing

    def _scheme(self, argument: str, source: SchemeSource, users: int) -> Scheme:
        """A function raises `SchemeError` where its scheme does not exist.

        Its scheme is kept, so that the points with these users share it even if it is random.
        """
        if not callable(source):
            return source
        if (argument, users) not in self._made:
            call = f"{argument}: for {users} users, your function"
            try:
                made = source(users)
            except SchemeError:
                raise
            except Exception as error:
                raise _SharedError(f"{call} raised {type(error).__name__}: {error}") from error
            if not isinstance(made, Scheme):
                raise _SharedError(
                    f"{call} returned a {type(made).__name__}. Return a Scheme, or raise "
                    "SchemeError where there is none."
                )
            if made.users != users:
                raise _SharedError(f"{call} returned a scheme for {made.users} users.")
            self._made[argument, users] = made
        return self._made[argument, users]
