"""A command that waits for machines says so, and doesn't wait for ever."""

import os
import time
from collections.abc import Callable
from typing import Any

from pscnn_ray.errors import InputError, PassingError, counted, explained
from pscnn_ray.runtime.resources import Request

LIMIT = "PSCNN_WAIT_MINUTES"
POLL_S, FIRST_LINE_S, LATER_LINES_S = 1, 5, 60
QUOTAS = {
    "GPU": "All G and VT Spot Instance Requests",
    "CPU": "All Standard (A, C, D, H, I, M, R, T, Z) Spot Instance Requests",
}


class Waiting:
    """The wait for one kind of worker."""

    def __init__(self, request: Request, say: Callable[[str], None] = print) -> None:
        self.request, self.say, self.kind = request, say, "GPU" if request.gpus else "CPU"
        try:
            self.minutes = float(os.environ.get(LIMIT, 20))
        except ValueError:
            raise InputError(
                f"{LIMIT}={os.environ[LIMIT]}: is not a number of minutes (correct it)"
            ) from None
        self._restart()

    def _restart(self) -> None:
        self.since, self.due = time.monotonic(), FIRST_LINE_S

    def _wait(self, workers: int) -> None:
        waited = time.monotonic() - self.since
        wanted = f"{counted(workers, 'worker')} with a {self.kind}"
        quota = f'on AWS, check the quota "{QUOTAS[self.kind]}"'
        if waited > 60 * self.minutes:
            instead = ", give --device cpu" * (self.kind == "GPU")
            raise PassingError(
                f"the cluster had no room for {wanted} in {self.minutes:g} minutes ({quota}{instead}, "
                f"or raise {LIMIT})"
            )
        if waited > self.due:
            self.due += LATER_LINES_S
            self.say(
                f"Waiting for {wanted}: {waited / 60:.0f} of at most {self.minutes:g} minutes ({quota})"
            )

    def for_room(self, workers: int) -> None:
        """Wait until so many workers fit at once. Asking makes an autoscaler start their machines."""
        import ray
        from ray.util.placement_group import placement_group, remove_placement_group

        bundle = {k: n for k, n in (("CPU", self.request.cpus), ("GPU", self.request.gpus)) if n}
        free = ray.available_resources()
        if any(free.get(kind, 0) < workers * number for kind, number in bundle.items()):
            group = placement_group([bundle] * workers)
            try:
                while not group.wait(POLL_S):
                    self._wait(workers)
            finally:
                remove_placement_group(group)
        self._restart()

    def watch(self) -> None:
        """Count the wait of work that is under way, while the cluster has no such machine at all."""
        import ray

        if ray.cluster_resources().get(self.kind):
            self._restart()
        else:
            self._wait(1)

    def get(self, reference: Any) -> Any:
        """Wait for a task's result."""
        import ray

        while not ray.wait([reference], timeout=POLL_S, fetch_local=False)[0]:
            self.watch()
        try:
            return ray.get(reference)
        except ray.exceptions.RayTaskError as error:
            raise explained(error) or error from None
