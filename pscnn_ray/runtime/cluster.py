"""Work runs on Ray once that is started. Until then the same functions run it in this process."""

import logging
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

from more_itertools import chunked

from pscnn_ray import files
from pscnn_ray.config import Device
from pscnn_ray.errors import InputError, PassingError
from pscnn_ray.runtime.console import Console
from pscnn_ray.runtime.launch import connected, cores, logging_to
from pscnn_ray.runtime.machines import survey, try_gpu
from pscnn_ray.runtime.pools import Make, Outcomes, Work, through_actors
from pscnn_ray.runtime.prefetch import read_ahead
from pscnn_ray.runtime.resources import Capacity, Machines, Request
from pscnn_ray.runtime.tasks import spread
from pscnn_ray.runtime.threads import through_threads
from pscnn_ray.runtime.waiting import Waiting

log = logging.getLogger(__name__)

Result = TypeVar("Result")
FAULTS_IN_A_ROW = 3
TASKS_PER_CPU = 4
SHARED_DISK = "PSCNN_SHARED_DISK"


class Cluster(ExitStack):
    """Where one command's work runs. Leaving it ends a Ray that it started."""

    def __init__(
        self, address: str | None, out: str, inputs: Iterable[str], device: Device = "auto"
    ) -> None:
        """Start nothing yet. Workers will read `inputs` and write to `out`."""
        super().__init__()
        self.log, self.device = f"{out}/ray.log", device
        self.address = address or os.environ.get("RAY_ADDRESS")
        self.console = Console()
        self.capacity = Capacity((Machines(1, cores()),))
        self.started = False
        self.local_path: str | None = None
        self.will_read([out, *inputs])

    def will_read(self, paths: Iterable[str]) -> None:
        """Refuse local paths if the cluster has machines that can't see them."""
        self.local_path = self.local_path or next(filter(files.is_local, paths), None)
        if self.capacity.machines > 1 and self.local_path and not os.environ.get(SHARED_DISK):
            raise InputError(
                f"{self.local_path}: is a local path, which the cluster's other machines can't see "
                f"(use s3:// paths, or set {SHARED_DISK}=1 if all of them mount it)"
            )

    def start(self) -> None:
        """Start or join Ray, unless that is done, and find out which machines it has."""
        if not self.started:
            self.enter_context(logging_to(self.log))
            with self.console.bar("Starting Ray"):
                self.enter_context(connected(self.address))
            self.capacity, self.started = survey(self.device == "gpu", self.console.say), True
            log.debug("Ray has or may start %s. Its own log is %s", self.capacity.kinds, self.log)
            self.will_read(())

    def start_if_asked(self) -> None:
        """Start Ray if the user named one, or a GPU, however small the job."""
        if self.address or self.device == "gpu":
            self.start()

    @cached_property
    def for_networks(self) -> Capacity:
        """The capacity, with the GPUs only if torch can use them. Finding out starts one's machine."""
        self.start()
        fault = None if self.capacity.gpus else "Ray finds none"
        room = 0
        if self.device != "cpu" and not fault:
            request = Request(1, 0, 1, 1)
            Waiting(request, self.console.say).for_room(1)
            ((fault, room),) = spread(try_gpu, [None], (), request, self.console.say)
            if fault and self.device == "auto":
                self.console.say(f"Using the CPU, as torch can't use the GPU: {fault}")
        if fault and self.device == "gpu":
            raise InputError(
                f"--device gpu: no GPU can be used: {fault} (mend that, or leave the flag out)"
            )
        if fault or self.device == "cpu":
            return self.capacity.without_gpus()
        return replace(self.capacity, room_on_a_gpu=room)

    def tasks(
        self, function: Callable[..., Result], items: Iterable[Any], *shared: Any
    ) -> Iterator[Result]:
        """Yield `function(item, *shared)` for each item, in order."""
        if not self.started:
            return (function(item, *shared) for item in items)
        return spread(function, items, shared, self.capacity.tasks(), self.console.say)

    def each(
        self, title: str, function: Callable[..., Result], items: Sequence[Any], *shared: Any
    ) -> list[Result]:
        """Call `function(some_items, *shared)` until all items are done, and return the results.

        There are few calls, as each task unpacks `shared`. Before Ray has started they run on threads,
        so `function` must change nothing in `shared`.
        """
        chunks = list(chunked(items, -(-len(items) // (TASKS_PER_CPU * self.capacity.cpus))))
        if self.started:
            coming = self.tasks(function, chunks, *shared)
        else:
            coming = read_ahead(lambda some: function(some, *shared), chunks, cores())
        results = []
        with self.console.bar(title) as update:
            for result in coming:
                results.append(result)
                update(len(results) / len(chunks))
        return results

    def heavy(self, function: Callable[..., Result], first: Any, *arguments: Any) -> Result:
        """Make one call with the resources of a training worker."""
        request = self.for_networks.trainers(1)
        Waiting(request, self.console.say).for_room(1)
        (result,) = spread(function, [first], arguments, request, self.console.say)
        return result

    def pool(self, title: str, make: Make, parts: Sequence[Work]) -> None:
        """Stream parts through actors that each call `make` once. A part may be given out twice.

        Before Ray has started, threads share one worker, until the rest proves to be worth Ray's start.
        A passing fault costs only its own part. It is raised at the end.
        """
        if not parts:
            return
        faults: list[PassingError] = []
        in_a_row = 0
        with closing(self._outcomes(make, parts)) as outcomes, self.console.bar(title) as update:
            for count, error in enumerate(outcomes, 1):
                if isinstance(error, InputError):
                    raise error
                faults += [error] if error else []
                in_a_row = in_a_row + 1 if error else 0
                if in_a_row == FAULTS_IN_A_ROW:
                    break
                update(count / len(parts))
        if faults:
            raise faults[0]

    def _outcomes(self, make: Make, parts: Sequence[Work]) -> Outcomes:
        if not self.started:
            log.debug("Working on %d parts in this process", len(parts))
            parts = yield from through_threads(make, parts)
        if parts:
            requests = self.for_networks.pools(only_gpus=self.device == "gpu")
            log.debug("Handing %d parts to Ray's actors: %s", len(parts), requests)
            yield from through_actors(make, parts, self.for_networks, requests, self.console.say)
