"""Runs a sweep's points on local cores or on a Dask cluster.

A point's plan travels to its worker, and the result files travel back as bytes, so workers need no
shared file system.
"""

import contextlib
import dataclasses
import logging
import pickle
import tempfile
from collections import Counter, deque
from collections.abc import Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from loky import cpu_count as cores

from testbed.commands.calculate import calculate_into
from testbed.config.channels.load import Channels
from testbed.errors import InputError, RunError
from testbed.measurement.totals import Totals
from testbed.runtime.workers import new_worker
from testbed.storage.manifest import MANIFEST, versions_of
from testbed.storage.run_folder import CHANNELS, RATES, RESULTS, SUMMARY, kind_in, write_whole

ATTEMPTS = 3
"""A point fails when this many local workers have died while running it."""

CONNECT_S = 10

OUTPUTS = (RESULTS, RATES, CHANNELS, SUMMARY)
"""The files that a worker may send back."""

Files = dict[str, bytes]

_log = logging.getLogger("testbed")


@dataclass(frozen=True)
class Job:
    """A point's manifest and its pickled plan, whose `channels` many points may share."""

    manifest: bytes
    plan: bytes
    channels: Channels | None
    users: int


def run_job(job: Job, channels: Channels | None, scratch: str | None) -> Files | str:
    """Returns the point's `OUTPUTS`, or else why it failed."""
    try:
        with tempfile.TemporaryDirectory(prefix="bia-point-", dir=scratch) as temporary:
            folder = write_whole(Path(temporary, "run", MANIFEST), job.manifest).parent
            plan = dataclasses.replace(pickle.loads(job.plan), given=channels)
            if kind_in(folder) == "calculation":
                calculate_into(folder, plan)
            else:
                from testbed.commands.run import measure  # A calculation starts sooner without it.

                measure(folder, plan, Totals(plan), versions_of(plan, "run"))
            return {n: (folder / n).read_bytes() for n in OUTPUTS if (folder / n).exists()}
    except (InputError, RunError) as error:
        # The cause is the same message, without the advice to resume a folder that is now deleted.
        return str(error.__cause__ if isinstance(error.__cause__, RunError) else error)
    except Exception as error:  # A bug at one point must not stop the others.
        return f"{type(error).__name__}: {error}"


class Local:
    """One process for each of the `slots`. They end with the sweep, however it ends."""

    def __init__(self, slots: int | None, scratch: Path) -> None:
        self.slots = slots or cores()
        self._scratch = str(scratch)
        self._workers: dict[int, Any] = {}

    def submit(self, slot: int, job: Job) -> Any:
        call = run_job, job, job.channels, self._scratch
        if slot in self._workers:
            with contextlib.suppress(BrokenExecutor):
                return self._workers[slot].submit(*call)
            self._workers[slot].shutdown()
        self._workers[slot] = new_worker()
        return self._workers[slot].submit(*call)

    def close(self) -> None:
        for worker in self._workers.values():
            worker.shutdown(kill_workers=True)


class Cluster:
    """An existing Dask cluster, whose scheduler queues the points and reruns a dead worker's."""

    slots = 1_000_000

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError as error:
            raise RunError(
                '--scheduler needs Dask. In the project\'s folder, run: pip install ".[dask]"'
            ) from error
        try:
            self._client = Client(address, timeout=CONNECT_S, set_as_default=False)
        except (ValueError, TypeError) as error:
            raise InputError(f"--scheduler {address}: {error}. Write tcp://HOST:PORT.") from error
        except OSError as error:
            raise RunError(
                f"no answer from a Dask scheduler at {address} in {CONNECT_S} s. Start one with "
                "`dask scheduler`, or leave --scheduler out to use the local cores."
            ) from error
        self._executor = self._client.get_executor(pure=False)
        self._channels: dict[int, Any] = {}
        if not self._client.nthreads():
            _log.info("Waiting for workers to join the scheduler at %s.", address)

    def submit(self, slot: int, job: Job) -> Any:
        # A channel file is sent once, as a task, because scattered data is lost with its worker.
        if (key := id(job.channels)) not in self._channels:
            packed = pickle.dumps(job.channels)
            self._channels[key] = self._client.submit(pickle.loads, packed, pure=False)
        without_channels = dataclasses.replace(job, channels=None)
        return self._executor.submit(_run_on_dask, without_channels, self._channels[key])

    def close(self) -> None:
        self._client.close()


def _run_on_dask(job: Job, channels: Channels | None) -> Files | str:
    from distributed import get_worker

    return run_job(job, channels, get_worker().local_directory)


def outcomes(pool: Local | Cluster, jobs: Mapping[int, Job]) -> Iterator[tuple[int, Files | str]]:
    """Yields each point's number and the result of `run_job`, as it finishes."""
    # The largest networks take longest, and so start first.
    waiting, deaths = deque(sorted(jobs, key=lambda point: -jobs[point].users)), Counter[int]()
    free = list(range(min(pool.slots, len(jobs))))
    running: dict[Future[Files | str], tuple[int, int]] = {}

    def fill_slots() -> None:
        while waiting and free:
            slot, point = free.pop(), waiting.popleft()
            running[pool.submit(slot, jobs[point])] = slot, point

    fill_slots()
    while running:
        future = wait(running, return_when=FIRST_COMPLETED).done.pop()
        slot, point = running.pop(future)
        free.append(slot)
        outcome: Files | str
        try:
            outcome = future.result()  # `run_job` catches its own errors.
        except BrokenExecutor:
            deaths[point] += 1
            outcome = f"its worker died {ATTEMPTS} times. Is memory short?"
            if deaths[point] < ATTEMPTS:
                _log.info("The worker on point %d died. Running that point again.", point)
                waiting.appendleft(point)
        except (CancelledError, OSError) as error:
            raise RunError("lost the connection to the Dask scheduler.") from error
        except Exception as error:
            if type(error).__name__ != "KilledWorker":  # Dask is optional, so it is not imported.
                raise RunError(
                    f"a worker cannot run a point: {str(error).strip()} Install the same "
                    "bia-testbed for the scheduler and every worker."
                ) from error
            outcome = "it lost too many workers. Is memory short?"
        finished = point not in waiting
        fill_slots()
        if finished:
            yield point, outcome
