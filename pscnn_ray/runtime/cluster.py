"""Where work runs: on Ray once it is started, and until then in this process, by the same functions."""

import os
import sys
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from functools import cache, partial
from typing import Any, TypeVar, cast

import cv2
import pyarrow as pa
from more_itertools import chunked

from pscnn_ray import files
from pscnn_ray.errors import InputError, PassingError, explained
from pscnn_ray.runtime.console import Console
from pscnn_ray.runtime.launch import connected, cores, logging_to
from pscnn_ray.runtime.machines import survey
from pscnn_ray.runtime.resources import Capacity, Machines, Request
from pscnn_ray.store.tables import Row

Result = TypeVar("Result")
Worker = Callable[[Row], object]
Fault = InputError | PassingError
Outcomes = Generator[Fault | None, None, None]
RETRIES = 20
"""For work whose machine is lost."""
FAULTS_IN_A_ROW = 3
TASKS_PER_CPU = 4
TASKS_AHEAD = 32
"""For each worker. Ray ends one that waits behind a slow task, and its successor must import torch."""
SHARED_DISK = "PSCNN_SHARED_DISK"


class Cluster(ExitStack):
    def __init__(self, address: str | None, out: str, inputs: Iterable[str]) -> None:
        """Workers will read `inputs` and write to `out`."""
        super().__init__()
        self.log, paths = f"{out}/ray.log", [out, *inputs]
        self.address = address or os.environ.get("RAY_ADDRESS")
        self.local_path = next((path for path in paths if not files.is_remote(path)), None)
        self.console = Console()
        self.capacity = Capacity((Machines(1, cores()),))
        self.started = False

    def start(self) -> None:
        if not self.started:
            self.enter_context(logging_to(self.log))
            with self.console.bar("Starting Ray"):
                self.enter_context(connected(self.address))
            self.capacity, self.started = survey(), True
            if self.capacity.machines > 1 and self.local_path and not os.environ.get(SHARED_DISK):
                raise InputError(
                    f"{self.local_path}: is a local path, which the cluster's other machines can't see "
                    f"(use s3:// paths, or set {SHARED_DISK}=1 if all of them mount it)"
                )

    def tasks(
        self, function: Callable[..., Result], items: Iterable[Any], *shared: Any
    ) -> Iterator[Result]:
        """`function(item, *shared)` for each item, in order."""
        if not self.started:
            return (function(item, *shared) for item in items)
        return spread(function, items, shared, self.capacity.tasks())

    def each(
        self, title: str, function: Callable[..., object], items: Sequence[Any], *shared: Any
    ) -> None:
        """`function(some_items, *shared)` over all items, in few tasks, as each unpacks `shared`."""
        chunks = list(chunked(items, -(-len(items) // (TASKS_PER_CPU * self.capacity.cpus))))
        with self.console.bar(title) as update:
            for count, _ in enumerate(self.tasks(function, chunks, *shared), 1):
                update(count / len(chunks))

    def start_for(self, work: float, worth_it: float) -> None:
        """Small jobs are done before Ray would have started. One that the user named is used."""
        if self.address or work > worth_it:
            self.start()

    def heavy(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """One call, with the resources of a training worker."""
        self.start()
        import ray

        request = self.capacity.trainers(1)
        task = ray.remote(num_cpus=request.cpus, num_gpus=request.gpus, max_retries=RETRIES)(
            _with_threads
        )
        result: Result = _get(task.remote(request.threads, function, *arguments))
        return result

    def pool(self, title: str, make: Callable[[Request], Worker], parts: Sequence[Row]) -> None:
        """Stream parts through actors that each call `make` once. A part may be given out twice.

        A passing fault costs only its own part. It is raised at the end.
        """
        if not parts:
            return
        faults: list[PassingError] = []
        in_a_row = 0
        outcomes = (
            _through_actors(make, parts, self.capacity)
            if self.started
            else _in_this_process(make, parts)
        )
        # Closed here, as Ray Data hangs if it is left to stop after Ray has.
        with self.console.bar(title) as update, closing(outcomes):
            for count, error in enumerate(outcomes, 1):
                if isinstance(error, InputError):
                    raise error
                faults += [error] if error else []
                if (in_a_row := in_a_row + 1 if error else 0) == FAULTS_IN_A_ROW:
                    break
                update(count / len(parts))
        if faults:
            raise faults[0]


def spread(
    function: Callable[..., Result], items: Iterable[Any], shared: Sequence[Any], request: Request
) -> Iterator[Result]:
    """Ray tasks, a bounded number ahead of the caller, so that results never pile up."""
    import ray

    task = ray.remote(_with_threads).options(num_cpus=request.cpus, max_retries=RETRIES)
    stored = [ray.put(value) for value in shared]
    running = []
    for item in items:
        running.append(task.remote(request.threads, function, item, *stored))
        if len(running) > TASKS_AHEAD * request.workers:
            yield _get(running.pop(0))
    yield from map(_get, running)


def use_threads(threads: int) -> None:
    """Ray sets OpenMP's threads from logical CPUs, and OpenCV's not at all."""
    cv2.setNumThreads(1)
    if "torch" in sys.modules:
        sys.modules["torch"].set_num_threads(threads)


def _with_threads(threads: int, function: Callable[..., Result], *arguments: Any) -> Result:
    use_threads(threads)
    return function(*arguments)


def _get(reference: Any) -> Any:
    import ray

    try:
        return ray.get(reference)
    except ray.exceptions.RayTaskError as error:
        raise explained(error) or error from None


def _attempt(work: Worker, part: Row) -> Fault | None:
    try:
        work(part)
    except Exception as error:
        if (fault := explained(error)) is None:
            raise
        return fault
    return None


def _in_this_process(make: Callable[[Request], Worker], parts: Sequence[Row]) -> Outcomes:
    work = make(Request(1, 0, 0, cores()))
    return (_attempt(work, part) for part in parts)


class _Actor:
    """Errors that users should see come back as rows, as Ray Data would bury them in its own."""

    def __init__(self, make: Callable[[Request], Worker], request: Request) -> None:
        use_threads(request.threads)
        self.make = cache(partial(make, request))

    def __call__(self, parts: pa.Table) -> Row:
        errors = [_attempt(lambda part: self.make()(part), part) for part in parts.to_pylist()]
        return {
            "error": [str(e or "") for e in errors],
            "passing": [isinstance(e, PassingError) for e in errors],
        }


def _through_actors(
    make: Callable[[Request], Worker], parts: Sequence[Row], capacity: Capacity
) -> Outcomes:
    import ray.data

    dataset = ray.data.from_arrow(pa.Table.from_pylist(parts), override_num_blocks=len(parts))
    context = dataset.context  # Its own copy, so a caller's data sets keep their settings.
    context.enable_progress_bars = context.print_on_execution_start = False
    context.wait_for_min_actors_s = -1
    # Budgeting takes a fiftieth of a core, and only a pool that grows has a use for it.
    context.op_resource_reservation_enabled = capacity.machines > 1
    request = capacity.pool()
    most = min(request.workers, len(parts))
    results = dataset.map_batches(
        _Actor,
        fn_constructor_args=(make, request),
        batch_size=1,
        batch_format="pyarrow",
        max_restarts=RETRIES,
        max_task_retries=RETRIES,
        compute=ray.data.ActorPoolStrategy(
            min_size=most if capacity.machines == 1 else 1,
            max_size=most,
            max_tasks_in_flight_per_actor=2,
        ),
        num_cpus=request.cpus,
        num_gpus=request.gpus,
    )
    for batch in results.iter_batches(batch_size=None, prefetch_batches=0, batch_format="pyarrow"):
        for row in cast(pa.Table, batch).to_pylist():
            yield (
                (PassingError if row["passing"] else InputError)(row["error"]) if row["error"] else None
            )
