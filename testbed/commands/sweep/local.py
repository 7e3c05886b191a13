"""Runs jobs on this machine's cores."""

import logging
from collections import Counter, deque
from collections.abc import Generator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from pathlib import Path
from typing import Any

from loky import cpu_count as cores

from testbed.commands.sweep.job import Job, Outcome, run_job
from testbed.runtime.workers import new_worker

ATTEMPTS = 3
"""A point is given up when this many workers have died while running it."""

_log = logging.getLogger("testbed")


def run_locally(
    jobs: Mapping[int, Job], scratch: Path, most_workers: int | None
) -> Generator[tuple[int, Outcome], None, None]:
    """Yields each point's number and outcome. Closing the generator ends every worker."""
    waiting, deaths = deque(jobs), Counter[int]()
    workers = [new_worker() for _ in range(min(most_workers or cores(), len(jobs)))]
    running: dict[Future[Outcome], tuple[int, int]] = {}

    def submit_next(index: int) -> None:
        if waiting:
            point = waiting.popleft()
            running[_submit(workers[index], jobs[point], scratch)] = index, point

    try:
        for index in range(len(workers)):
            submit_next(index)
        while running:
            future = wait(running, return_when=FIRST_COMPLETED).done.pop()
            index, point = running.pop(future)
            try:
                outcome = future.result()
            except BrokenExecutor:
                workers[index].shutdown()
                workers[index] = new_worker()
                deaths[point] += 1
                outcome = Outcome(error=f"its worker died {ATTEMPTS} times. Is memory short?")
                if deaths[point] < ATTEMPTS:
                    _log.info("The worker on point %d died. Running that point again.", point)
                    waiting.appendleft(point)
            finished = point not in waiting
            submit_next(index)
            if finished:
                yield point, outcome
    finally:
        for worker in workers:
            worker.shutdown(kill_workers=True)


def _submit(worker: Any, job: Job, scratch: Path) -> Future[Outcome]:
    future: Future[Outcome] = Future()
    try:
        future = worker.submit(run_job, job, str(scratch))
    except BrokenExecutor as error:  # it died between two points
        future.set_exception(error)
    return future
