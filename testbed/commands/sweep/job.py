"""A sweep point's input and output as bytes, so that workers need no shared file system."""

import dataclasses
import hashlib
import io
import pickle
import tempfile
import tomllib
from functools import cache
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from testbed.commands.calculate import store_calculation
from testbed.commands.sweep.digest import digest
from testbed.config.bench import Bench
from testbed.config.channels.axes import LINK_AXES
from testbed.config.channels.load import ChannelReader, Channels
from testbed.config.curves import MAIN
from testbed.config.formats.arrays import npy_bytes
from testbed.config.load import bench_toml
from testbed.config.own_equaliser import packed
from testbed.config.run_plan import RunPlan, load_plan
from testbed.config.scheme_file import scheme_from_json, scheme_json
from testbed.errors import InputError, RunError
from testbed.measurement.calculation import calculated_results
from testbed.storage.run_folder import CHANNELS, RATES, RESULTS, SUMMARY


class Job(msgspec.Struct, frozen=True):
    """A point's bench as TOML, its scheme files, its channels' taps as .npy, and own equalisers.

    Schemes and equalisers are by curve name. Each of the last three is empty if the point does not
    use it. `warnings` are those about the channel file, which the worker does not see.
    """

    bench: str
    schemes: dict[str, str]
    channels: bytes
    equalisers: dict[str, bytes]
    warnings: tuple[str, ...] = ()
    calculate: bool = False


class Outcome(msgspec.Struct, frozen=True):
    """The files of the point's run folder by name, or the error if the point failed.

    The summary is the last file, because it marks a point as finished.
    """

    files: dict[str, bytes] = {}
    error: str = ""


class Packer:
    """Makes jobs, and keeps their `plans`. Points with the same channels share one copy of them."""

    def __init__(self, calculate: bool) -> None:
        self._calculate = calculate
        self.jobs: dict[int, Job] = {}
        self.plans: dict[int, RunPlan] = {}
        self._copies: dict[bytes, tuple[bytes, Channels]] = {}
        self._file_digest = cache(lambda path: hashlib.sha256(Path(path).read_bytes()).digest())

    def pack(self, point: int, plan: RunPlan) -> str:
        """Add a point. Returns a digest of all that determines its result, excluding file paths."""
        bench, given, channels, files = plan.bench, plan.given, b"", b""
        if given and (path := bench.simulator.channel_file):
            content = npy_bytes(given.taps)
            channels, given = self._copies.setdefault(content, (content, given))
            is_file = given.array is None and Path(path).is_file()
            files = self._file_digest(path) if is_file else hashlib.sha256(channels).digest()
        named = [bench.scheme.file, *(entry.file for entry in bench.curves)]
        schemes = {
            curve.name: scheme_json(curve.scheme)
            for curve, file in zip(plan.tested, named, strict=True)
            if file or (curve.own_name and curve.name != MAIN)
        }
        warnings = plan.given.warnings if plan.given else ()
        own = packed(plan.own_equalisers)
        job = Job(bench_toml(bench), schemes, channels, own, warnings, self._calculate)
        self.jobs[point], self.plans[point] = job, dataclasses.replace(plan, given=given)
        # An earlier release would otherwise resume a calculated sweep as a simulated one.
        method = b"calculated" if self._calculate else b""
        return digest(_portable(bench), "".join(schemes.values()).encode() + files + method)


def run_job(job: Job, scratch: str) -> Outcome:
    """Run a job in a folder of its own under `scratch`."""
    try:
        bench = msgspec.convert(tomllib.loads(job.bench), Bench)
        taps = np.load(io.BytesIO(job.channels)) if job.channels else None
        as_read = replace(
            bench.simulator,
            channel_axes=(*LINK_AXES, "taps"),
            channel_antennas=None,
            channel_scale="as_given",
        )
        schemes = {name: scheme_from_json(text) for name, text in job.schemes.items()}
        own = {name: pickle.loads(code) for name, code in job.equalisers.items()}
        bench = _portable(replace(bench, simulator=as_read) if job.channels else bench)
        given: dict[str, Any] = {
            "scheme": schemes.pop(MAIN, None),
            "curves": {n: (each, own[n]) if n in own else each for n, each in schemes.items()},
            "channels": ChannelReader(taps, quiet=True, warnings=job.warnings),
        }
        with tempfile.TemporaryDirectory(prefix="bia-point-", dir=scratch) as name:
            folder = Path(name, "run")
            if job.calculate:
                plan, files = load_plan(bench, **given, hardware=False), [RATES, SUMMARY]
                store_calculation(folder, plan, calculated_results(plan), report=False)
            else:
                from testbed.commands.run import run  # A calculation is quicker without it.

                run(bench, folder, **given, equaliser=own.get(MAIN), processes=False, report=False)
                files = [RESULTS, CHANNELS, SUMMARY]
            return Outcome({file: (folder / file).read_bytes() for file in files})
    except (InputError, RunError) as error:
        # The cause is the same message, without the advice to resume a folder that is now deleted.
        cause = error.__cause__ if isinstance(error.__cause__, RunError) else error
        return Outcome(error=str(cause))
    except Exception as error:  # a bug at one point must not stop the others
        return Outcome(error=f"{type(error).__name__}: {error}")


def _portable(bench: Bench) -> Bench:
    """The bench with fixed file names and no network settings, which one process does not use."""
    scheme, channels = "scheme.json", "channels.npz"
    return replace(
        bench,
        scheme=replace(bench.scheme, file=bench.scheme.file and scheme),
        curves=tuple(replace(entry, file=entry.file and scheme) for entry in bench.curves),
        simulator=replace(bench.simulator, channel_file=bench.simulator.channel_file and channels),
        network=replace(bench.network, coordinator=None, keys=None),
    )
