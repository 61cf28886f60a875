"""Runs an experiment's trials: in processes of this machine, or as Ray tasks."""

import asyncio
import contextlib
import gc
import logging
import multiprocessing
import os
import shutil
import signal
import tempfile
import traceback
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import structlog

from roamfs.actors.runtime.lifetime import end_with_parent
from roamfs.actors.runtime.waiting import run_all
from roamfs.experiments.engine.experiment import Experiment, Row, Trial, Unavailable
from roamfs.experiments.virtual_time import VirtualLoop
from roamfs.storage.errors import RoamfsError, describe
from roamfs.storage.limits import GIB

SEEDS = 3
QUICK_SEEDS = 2
_MEMORY_FOLDER = Path("/dev/shm")
_SPARE_BYTES = 8 * GIB  # LMDB really syncs, which takes no time there
_MOST_TASKS = 2048


@dataclass(frozen=True)
class Job:
    trial: Callable[..., Coroutine[Any, Any, list[Row]]]
    point: Row
    seed: int
    is_quick: bool

    async def run(self, parent: Path | None = None) -> list[Row]:
        with tempfile.TemporaryDirectory(prefix="roamfs-", dir=parent, ignore_cleanup_errors=True) as root:
            rows = await self.trial(Trial(Path(root), self.seed, self.is_quick), **self.point)
        return [self.point | row | {"seed": self.seed} for row in rows]

    def explain(self, error: Exception) -> str:
        settings = ", ".join(f"{name} {value}" for name, value in (self.point | {"seed": self.seed}).items())
        place = traceback.extract_tb(error.__traceback__)[-1]
        cause = describe(error) if isinstance(error, OSError) else f"{error!r} in {Path(place.filename).name}"
        return f"{settings}: {cause}{'' if isinstance(error, OSError) else f', line {place.lineno}'}"


Outcome = list[Row] | str  # or why there are none
Workers = Callable[[Job], Awaitable[Outcome]]


@dataclass
class Results:
    experiment: Experiment
    jobs: list[Job]
    rows: list[Row] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    whole_seeds: list[int] = field(default_factory=list)  # those of which every trial has ended well
    unavailable: str | None = None

    @property
    def problems(self) -> list[str]:
        if self.unavailable:
            return [f"it cannot run on this machine: {self.unavailable}"]
        is_whole = len(self.whole_seeds) == len({job.seed for job in self.jobs})
        return self.failures or ([] if is_whole else ["the run was stopped before its end"])

    @classmethod
    def awaited(cls, experiment: Experiment, first_seed: int, seeds: int | None, *, is_quick: bool) -> "Results":
        if not is_quick:
            usual = experiment.seeds or SEEDS
        elif experiment.real_at_once:
            usual = 1
        else:
            usual = QUICK_SEEDS
        points = experiment.points_for(is_quick=is_quick)
        count = seeds or usual
        jobs = [
            Job(experiment.trial, p, seed, is_quick) for seed in range(first_seed, first_seed + count) for p in points
        ]
        return cls(experiment, jobs)

    async def gather(self, workers: Workers, turns: asyncio.Semaphore, advance: Callable[[], None]) -> None:
        """What has been gathered is kept if this is cancelled."""

        async def run(number: int, job: Job) -> None:
            async with turns:
                try:
                    if not self.unavailable:
                        outcomes[number] = await workers(job)
                except Unavailable as error:
                    self.unavailable = error.message
            advance()

        outcomes: dict[int, Outcome] = {}
        try:
            await run_all(*(run(number, job) for number, job in enumerate(self.jobs)))
        finally:
            for _, outcome in sorted(outcomes.items()):
                if isinstance(outcome, str):
                    self.failures.append(outcome)
                else:
                    self.rows += outcome
            unfinished = {job.seed for at, job in enumerate(self.jobs) if not isinstance(outcomes.get(at), list)}
            self.whole_seeds = sorted({job.seed for job in self.jobs} - unfinished)


def in_virtual_time(job: Job, parent: Path | None = None) -> Outcome:
    try:
        with asyncio.Runner(loop_factory=VirtualLoop) as runner:
            return runner.run(job.run(parent or fast_folder()))
    except Exception as error:  # one trial's fault must not cost the others
        return job.explain(error)


def fast_folder() -> Path | None:
    return _MEMORY_FOLDER if _MEMORY_FOLDER.is_dir() and shutil.disk_usage(_MEMORY_FOLDER).free > _SPARE_BYTES else None


async def in_real_time(job: Job) -> Outcome:
    try:
        return await job.run()
    except Unavailable:
        raise
    except Exception as error:
        return job.explain(error)


def prepare_process() -> None:
    """Laptops that lose their links say so, thousands of times."""
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.ERROR))
    logging.getLogger("asyncio").setLevel(logging.ERROR)
    gc.set_threshold(20_000)


def _prepare_worker() -> None:
    prepare_process()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):  # its parent hears them too, and ends it
        signal.signal(number, signal.SIG_IGN)
    end_with_parent(signal.SIGKILL)


@contextlib.contextmanager
def local_workers() -> Iterator[tuple[Workers, int]]:
    """With how many jobs to give them at once."""

    async def run(job: Job) -> Outcome:
        try:
            return await asyncio.wrap_future(pool.submit(in_virtual_time, job, Path(parent)))
        except BrokenProcessPool:
            raise RoamfsError("a trial's process was killed; see whether memory has run out") from None

    cores = len(os.sched_getaffinity(0))
    pool = ProcessPoolExecutor(cores, multiprocessing.get_context("spawn"), _prepare_worker)
    with tempfile.TemporaryDirectory(prefix="roamfs-", dir=fast_folder()) as parent:
        try:
            yield run, cores + 1
        finally:
            for worker in multiprocessing.active_children():  # a trial may have minutes to go
                worker.kill()
            pool.shutdown(cancel_futures=True)


def ray_workers() -> tuple[Workers, int]:
    import ray

    async def run(job: Job) -> Outcome:
        running = task.remote(job)
        try:
            outcome: Outcome = await running
        except asyncio.CancelledError:
            ray.cancel(running)
            raise
        except ray.exceptions.RayError as error:
            cause = str(error).strip().splitlines()[-1][:200]
            return f"Ray could not run a trial ({cause}); install the same roamfs and Python on each node"
        return outcome

    task: Any = ray.remote(_as_ray_task)
    return run, min(2 * max(round(ray.cluster_resources().get("CPU", 1)), 1), _MOST_TASKS)


def _as_ray_task(job: Job) -> Outcome:
    prepare_process()
    return in_virtual_time(job)
