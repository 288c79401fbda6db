"""Parts of work stream through Ray Data's actors, with one pool on the GPUs and one on the CPUs."""

import queue
import threading
import time
from collections import Counter
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing, suppress
from typing import Any, TypedDict, cast

import pyarrow as pa

from pscnn_ray.errors import InputError, PassingError, explained
from pscnn_ray.runtime.resources import CPU_MACHINE, Capacity, Request
from pscnn_ray.runtime.tasks import RETRIES, Setup
from pscnn_ray.runtime.waiting import POLL_S, Waiting

# One part of a job. Its columns are the caller's own, and must be such as Arrow can hold.
Work = Mapping[str, Any]
# It is called once in each worker, and returns what does one part.
Make = Callable[[Request], Callable[[Any], object]]
Fault = InputError | PassingError
# There is an outcome for each part, which is `None` if all went well.
Outcomes = Generator[Fault | None, None, None]
_FAULTS: dict[str, type[Fault]] = {"input": InputError, "passing": PassingError}
# An actor that can't start waits this long, so that it takes few parts from those that can.
DECLINING_S = 2
# After this many declined parts in a row for each actor, none of them can start.
MOST_DECLINED = 16


def attempt(work: Callable[[Work], object], part: Work) -> Fault | None:
    """Do one part, and return its fault if that is one that the user can mend."""
    try:
        work(part)
    except Exception as error:
        if (fault := explained(error)) is None:
            raise
        return fault
    return None


class _Outcome(TypedDict):
    """What became of the part at a `place`."""

    place: int
    outcome: str
    error: str


class _Claims:
    """The owners of the parts. Two pools start from opposite ends, and the first to ask gets one."""

    def __init__(self) -> None:
        self.owners: dict[int, bool] = {}
        self.attempts: Counter[int] = Counter()

    def claim(self, place: int, on_gpu: bool) -> int:
        """Return how often this pool has now started the part, or 0 if it is the other pool's."""
        if self.owners.setdefault(place, on_gpu) != on_gpu:
            return 0
        self.attempts[place] += 1
        return self.attempts[place]


class _Actor:
    """A worker. It returns errors as rows, as Ray Data would bury them or end the whole job."""

    def __init__(self, make: Make, setup: Setup, claims: Any) -> None:
        self.make, self.setup, self.claims = make, setup, claims
        self.work: Callable[[Work], object] | None = None

    def __call__(self, parts: pa.Table) -> dict[str, Sequence[object]]:
        places = parts["place"].to_pylist()
        outcomes, errors = zip(
            *map(self._do, places, parts.drop_columns("place").to_pylist()), strict=True
        )
        return {"place": places, "outcome": list(outcomes), "error": list(errors)}

    def _do(self, place: int, part: Work) -> tuple[str, str]:
        import ray

        if self.work is None:
            try:
                self.setup()
                self.work = self.make(self.setup.request)
            except InputError as error:
                return "input", str(error)
            except Exception as error:
                time.sleep(DECLINING_S)
                return "declined", str(explained(error) or repr(error))
        attempts = ray.get(self.claims.claim.remote(place, bool(self.setup.request.gpus)))
        if not attempts:
            return "taken", ""
        # Ray Data restarts an actor without end, even if one part kills it each time.
        if attempts > RETRIES:
            return (
                "passing",
                f"a worker died {RETRIES} times on one part (give it more memory; see ray.log)",
            )
        fault = attempt(self.work, part)
        if fault is None:
            return "done", ""
        return "input" if isinstance(fault, InputError) else "passing", str(fault)


def through_actors(
    make: Make,
    parts: Sequence[Work],
    capacity: Capacity,
    requests: Sequence[Request],
    say: Callable[[str], None],
) -> Outcomes:
    """Yield each part's outcome. Parts that an actor declined are handed out again."""
    todo, declined = dict(enumerate(parts)), 0
    waiting = Waiting(requests[-1], say)
    waiting.for_room(1)
    while todo:
        with closing(_one_round(make, dict(todo), capacity, requests, waiting)) as rows:
            for row in rows:
                if row["outcome"] == "declined":
                    declined += 1
                    actors = min(len(todo), sum(request.workers for request in requests))
                    if declined >= MOST_DECLINED * actors:
                        raise PassingError(f"no worker can start: {row['error']} (see ray.log)")
                elif row["outcome"] != "taken" and todo.pop(row["place"], None) is not None:
                    declined = 0
                    yield _FAULTS[row["outcome"]](row["error"]) if row["outcome"] in _FAULTS else None
                if not todo:  # The other pool may still be waiting for its machines.
                    return


def _one_round(
    make: Make, parts: dict[int, Work], capacity: Capacity, requests: Sequence[Request], waiting: Waiting
) -> Generator[_Outcome, None, None]:
    import ray

    # On the driver's machine, as a worker's may be taken away.
    here: Any = ray.util.scheduling_strategies.NodeAffinitySchedulingStrategy(
        ray.get_runtime_context().get_node_id(), False
    )
    claims = ray.remote(num_cpus=0, scheduling_strategy=here)(_Claims).remote()
    rows = [{**part, "place": place} for place, part in parts.items()]
    datasets = [
        _dataset(make, rows[:: 1 - 2 * n], capacity, request, claims)
        for n, request in enumerate(requests)
    ]
    arrived: queue.SimpleQueue[_Outcome | Exception | None] = queue.SimpleQueue()

    def stream(dataset: Any) -> None:
        try:
            for batch in dataset.iter_batches(
                batch_size=None, prefetch_batches=0, batch_format="pyarrow"
            ):
                for row in cast(pa.Table, batch).to_pylist():
                    arrived.put(row)
        except Exception as error:
            arrived.put(error)
        arrived.put(None)

    threads = [threading.Thread(target=stream, args=(dataset,), daemon=True) for dataset in datasets]
    for thread in threads:
        thread.start()
    try:
        running = len(threads)
        while running:
            try:
                item = arrived.get(timeout=POLL_S)
            except queue.Empty:
                waiting.watch()
                continue
            if isinstance(item, Exception):
                raise item
            if item is None:
                running -= 1
            else:
                yield item
    finally:
        # Here, as Ray Data hangs if it is left to stop after Ray has.
        for dataset, thread in zip(datasets, threads, strict=True):
            while thread.is_alive():
                with suppress(Exception):
                    dataset._current_executor.shutdown(force=True)
                thread.join(0.1)


def _dataset(make: Make, rows: Sequence[Work], capacity: Capacity, request: Request, claims: Any) -> Any:
    import ray.data

    dataset = ray.data.from_arrow(pa.Table.from_pylist(rows), override_num_blocks=len(rows))
    context = dataset.context  # Its own copy, so a caller's data sets keep their settings.
    context.enable_progress_bars = context.print_on_execution_start = False
    context.wait_for_min_actors_s = -1
    # Budgeting takes a fiftieth of a core, and only a pool that grows has a use for it.
    context.op_resource_reservation_enabled = capacity.machines > 1
    most = min(request.workers, len(rows))
    return dataset.map_batches(
        _Actor,
        fn_constructor_args=(make, Setup(request), claims),
        batch_size=1,
        batch_format="pyarrow",
        compute=ray.data.ActorPoolStrategy(
            min_size=most if capacity.machines == 1 else 1,
            max_size=most,
            max_tasks_in_flight_per_actor=2,
        ),
        num_cpus=request.cpus,
        num_gpus=request.gpus,
        resources={CPU_MACHINE: 0.001} if capacity.marked and not request.gpus else None,
    )
