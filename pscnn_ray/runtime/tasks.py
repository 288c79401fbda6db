"""This file runs Ray tasks, and sets up every worker before its work."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import cv2

from pscnn_ray import web
from pscnn_ray.config import GIVEN_A_GPU
from pscnn_ray.runtime.resources import Request
from pscnn_ray.runtime.waiting import Waiting

Result = TypeVar("Result")
# Work whose machine is lost is tried this many times.
RETRIES = 20
# This many tasks are queued for each worker. Ray ends one that waits behind a slow task, and its
# successor must import torch.
TASKS_AHEAD = 32


class Setup:
    """A worker's settings. They are made where work is handed out, and called where it is done."""

    def __init__(self, request: Request) -> None:
        self.request, self.addresses = request, dict(web.KNOWN)

    def __call__(self) -> None:
        """Set threads and hide the GPU. Ray sets only OpenMP's threads, from logical CPUs."""
        os.environ[GIVEN_A_GPU] = "1" if self.request.gpus else ""
        web.KNOWN.update(self.addresses)
        cv2.setNumThreads(1)
        if "torch" in sys.modules:
            sys.modules["torch"].set_num_threads(self.request.threads)


def _set_up(setup: Setup, function: Callable[..., Result], *arguments: Any) -> Result:
    setup()
    return function(*arguments)


def spread(
    function: Callable[..., Result],
    items: Iterable[Any],
    shared: Sequence[Any],
    request: Request,
    say: Callable[[str], None] = print,
) -> Iterator[Result]:
    """Yield `function(item, *shared)` from tasks, only so far ahead that results never pile up."""
    import ray

    task = ray.remote(num_cpus=request.cpus, num_gpus=request.gpus, max_retries=RETRIES)(_set_up)
    setup, waiting = ray.put(Setup(request)), Waiting(request, say)
    stored = [ray.put(value) for value in shared]
    running = []
    for item in items:
        running.append(task.remote(setup, function, item, *stored))
        if len(running) > TASKS_AHEAD * request.workers:
            yield waiting.get(running.pop(0))
    yield from map(waiting.get, running)
