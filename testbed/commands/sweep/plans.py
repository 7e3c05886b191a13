"""Turns each point of a sweep into a plan, without the additional curves that do not fit."""

import dataclasses
import functools
from collections.abc import Sequence

from scheme import Scheme, SchemeError
from testbed.commands.calculate import calculation_plan
from testbed.commands.sweep.grid import Point, point_text
from testbed.commands.sweep.table import check_columns
from testbed.config.channels.load import Channels
from testbed.config.curves import MAIN
from testbed.config.request import Request, SchemeSource
from testbed.config.run_plan import RunPlan, resolve
from testbed.errors import CurveError, InputError
from testbed.storage.manifest import channel_digest

Plans = dict[int, RunPlan | str]
"""By point number, from 1: its plan, or else why it cannot run."""

Reasons = dict[str, str]
"""Why each curve that a point lacks is left out, by the curve's name."""


class _FunctionError(Exception):
    """A user's function is faulty, which refuses the sweep and not just one point."""


def plan_points(
    request: Request, points: Sequence[Point], calculate: bool
) -> tuple[Plans, dict[int, Reasons]]:
    """Refuses a sweep in which no point can run, or in which a curve fits at no point."""
    plans, left_out, channels = Plans(), dict[int, Reasons](), dict[str, Channels]()
    for number, point in enumerate(points, 1):
        here = dataclasses.replace(request, changes=[*request.changes, *point])
        try:
            plan, left_out[number] = _plan(here, calculate)
        except _FunctionError as error:
            raise InputError(str(error)) from error.__cause__
        except InputError as error:
            plans[number] = str(error)
            continue
        check_columns(curve.name for curve in plan.curves)
        if plan.given:  # Points with the same channels share one copy of them in memory.
            shared = channels.setdefault(channel_digest(plan), plan.given)
            plan = dataclasses.replace(plan, given=shared)
        plans[number] = plan
    if not left_out:
        raise InputError(f"no point of the sweep can run. At {point_text(points[0])}: {plans[1]}")
    fitted = {c.name for plan in plans.values() if isinstance(plan, RunPlan) for c in plan.tested}
    for number, reasons in left_out.items():
        for name, reason in reasons.items():
            if name not in fitted:
                at = point_text(points[number - 1])
                raise InputError(f"the curve {name} fits at no point. At {at}: {reason}")
    return plans, left_out


def _plan(request: Request, calculate: bool) -> tuple[RunPlan, Reasons]:
    def without(names: Sequence[str]) -> RunPlan:
        fewer = dataclasses.replace(request, left_out=names)
        return calculation_plan(fewer) if calculate else resolve(fewer)

    names, left_out = [entry.name for entry in request.overridden().curves], Reasons()
    try:
        plan = without([])
    except InputError:
        # The curves share the controller's table, so the earlier ones have priority.
        plan = without(names)
        for n, name in enumerate(names, 1):
            try:
                plan = without([*left_out, *names[n:]])
            except InputError as error:
                left_out[name] = error.reason if isinstance(error, CurveError) else str(error)
    plan = plan.with_equalisers(request.custom_equalisers(plan.bench))
    plan.check_picklable()
    return plan, left_out


def with_checked_functions(request: Request) -> Request:
    """Each function is called once for a number of users, so even a random scheme is shared."""

    @functools.cache
    def made(curve: str, users: int) -> Scheme:
        function = request.schemes[curve]
        assert callable(function)
        argument = "scheme" if curve == MAIN else f"curves[{curve!r}]"
        call = f"{argument}: for {users} users, your function"
        try:
            scheme = function(users)
        except SchemeError:
            raise
        except Exception as error:
            raise _FunctionError(f"{call} raised {type(error).__name__}: {error}") from error
        if not isinstance(scheme, Scheme):
            raise _FunctionError(
                f"{call} returned a {type(scheme).__name__}. Return a Scheme, or raise "
                "SchemeError where there is none."
            )
        if scheme.users != users:
            raise _FunctionError(f"{call} returned a scheme for {scheme.users} users.")
        return scheme

    schemes: dict[str, SchemeSource] = {
        curve: functools.partial(made, curve) if callable(source) else source
        for curve, source in request.schemes.items()
    }
    return dataclasses.replace(request, schemes=schemes)
