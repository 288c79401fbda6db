"""How many workers to ask for, and how large, given the machines that a cluster has or can start."""

from dataclasses import dataclass
from typing import NamedTuple

from pscnn_ray.errors import InputError

MAX_DEFAULT_TRAINERS = 4
READERS_PER_GPU = 4
FRACTIONS = (1 / 2, 1 / 4, 1 / 16)
BOOKING_STEPS = 10_000
"""Ray counts a CPU in this many parts."""


class Machines(NamedTuple):
    """Machines of one kind."""

    number: int
    cpus: float
    gpus: float = 0


class Request(NamedTuple):
    workers: int
    cpus: float
    """Each worker's logical CPUs: Ray's bookkeeping."""
    gpus: int
    threads: int
    """What each worker really runs."""


@dataclass(frozen=True)
class Capacity:
    kinds: tuple[Machines, ...]

    @property
    def cpus(self) -> int:
        return int(sum(kind.number * kind.cpus for kind in self.kinds))

    @property
    def gpus(self) -> int:
        return int(sum(kind.number * kind.gpus for kind in self.kinds))

    @property
    def machines(self) -> int:
        return sum(kind.number for kind in self.kinds)

    def _request(self, workers: int, threads: int, gpus: int) -> Request:
        if not self.cpus:
            raise InputError("the cluster has no CPU for work, and can't start one (add workers to it)")
        # Ray hangs unless one whole logical CPU stays free, so workers may book less than they use.
        bookings = (*range(threads, 0, -1), *FRACTIONS)
        fitting = (b for b in bookings if workers * b <= self.cpus - 1 and workers <= self._room(b))
        return Request(workers, next(fitting, FRACTIONS[-1]), gpus, threads)

    def _room(self, booking: float) -> float:
        return sum(kind.number * (kind.cpus // booking) for kind in self.kinds)

    def _threads_per_gpu(self) -> int:
        least = min(kind.cpus // kind.gpus for kind in self.kinds if kind.gpus)
        return int(max(1, min(READERS_PER_GPU, least - 1)))

    def pool(self) -> Request:
        """An actor for each GPU, with CPUs that read for it. Without GPUs, one for each core."""
        if self.gpus:
            return self._request(self.gpus, self._threads_per_gpu(), 1)
        # Among machines, actors book whole CPUs, or they would crowd on the first few.
        return self._request(self.cpus if self.machines == 1 else max(1, self.cpus - 1), 1, 0)

    def tasks(self, waiting: Request | None = None) -> Request:
        """A task for each core, also for those that `waiting` workers have booked and leave idle."""
        free = self.cpus - (waiting.workers * waiting.cpus if waiting else 0)
        # Among machines, tasks book whole CPUs, or they would crowd on the first few.
        share = free / self.cpus if self.machines == 1 else 1
        return Request(self.cpus, max(1, int(share * BOOKING_STEPS)) / BOOKING_STEPS, 0, 1)

    def trainers(self, workers: int | None) -> Request:
        if not self.gpus:
            workers = workers or 1
            largest = max(kind.cpus for kind in self.kinds)
            return self._request(workers, int(max(1, min(largest, self.cpus // workers))), 0)
        workers = workers or min(self.gpus, MAX_DEFAULT_TRAINERS)
        if workers > self.gpus:
            raise InputError(
                f"workers = {workers} needs as many GPUs, and the cluster can have {self.gpus} "
                f"(use --set workers={self.gpus}, or allow more machines)"
            )
        return self._request(workers, self._threads_per_gpu(), 1)
