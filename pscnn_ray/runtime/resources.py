"""This file decides how many workers to ask for, and how large, from a cluster's machines."""

from dataclasses import dataclass
from typing import NamedTuple

from pscnn_ray.errors import InputError

# With fewer tiles of a batch than this, a GPU waits for the others longer than it works.
TILES_A_TRAINER = 16
READERS_PER_GPU = 4
# Most of a block's time is the CPU's, so up to this many processes feed one card. Threads would not do:
# they wait for Python's lock, and cuDNN plans every shape anew for each of them.
ACTORS_PER_GPU = 16
# Machines with no GPU may declare this resource, which keeps CPU actors off the others.
CPU_MACHINE = "cpu_machine"
# A worker may book these fractions of a CPU, if no whole one is free.
FRACTIONS = (1 / 2, 1 / 4, 1 / 16)
# Ray counts a CPU or a GPU in this many parts.
BOOKING_STEPS = 10_000


class Machines(NamedTuple):
    """Some machines of one kind, with the CPUs and GPUs of each."""

    number: int
    cpus: float
    gpus: float = 0
    # This says whether they declare `CPU_MACHINE`.
    marked: bool = False


class Request(NamedTuple):
    """Some workers, with what each one gets."""

    workers: int
    # Each worker books these logical CPUs, which are only Ray's bookkeeping.
    cpus: float
    gpus: float
    # It really runs this many threads.
    threads: int


@dataclass(frozen=True)
class Capacity:
    """The machines that a cluster has or can start."""

    kinds: tuple[Machines, ...]
    # So many actors fit in the memory of one GPU and of its machine.
    room_on_a_gpu: int = ACTORS_PER_GPU

    @property
    def cpus(self) -> int:
        return int(sum(kind.number * kind.cpus for kind in self.kinds))

    @property
    def gpus(self) -> int:
        return int(sum(kind.number * kind.gpus for kind in self.kinds))

    @property
    def machines(self) -> int:
        return sum(kind.number for kind in self.kinds)

    def _request(self, workers: int, threads: int, gpus: float) -> Request:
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

    def without_gpus(self) -> "Capacity":
        return Capacity(tuple(kind._replace(gpus=0, marked=False) for kind in self.kinds))

    @property
    def marked(self) -> bool:
        return bool(self.gpus) and all(kind.marked for kind in self.kinds if kind.cpus and not kind.gpus)

    def pools(self, only_gpus: bool = False) -> list[Request]:
        """Ask for an actor for each core. On machines with GPUs, they share those."""
        if not self.gpus:
            # Among machines, actors book whole CPUs, or they would crowd on the first few.
            return [self._request(self.cpus if self.machines == 1 else max(1, self.cpus - 1), 1, 0)]
        cores = min(kind.cpus // kind.gpus for kind in self.kinds if kind.gpus)
        sharing = int(max(1, min(cores, self.room_on_a_gpu, ACTORS_PER_GPU)))
        threads = int(max(1, min(cores // sharing, READERS_PER_GPU)))
        # They book no CPU, so that CPU actors can never keep a GPU idle.
        on_gpus = Request(self.gpus * sharing, 0, BOOKING_STEPS // sharing / BOOKING_STEPS, threads)
        others = int(sum(kind.number * kind.cpus for kind in self.kinds if not kind.gpus))
        return [on_gpus] if only_gpus or not others else [on_gpus, Request(others, 1, 0, 1)]

    def tasks(self, waiting: Request | None = None) -> Request:
        """Ask for a task for each core, also those that `waiting` workers have booked and leave idle."""
        free = self.cpus - (waiting.workers * waiting.cpus if waiting else 0)
        # Among machines, tasks book whole CPUs, or they would crowd on the first few.
        share = free / self.cpus if self.machines == 1 else 1
        return Request(self.cpus, max(1, int(share * BOOKING_STEPS)) / BOOKING_STEPS, 0, 1)

    def trainers(self, workers: int | None, batch: int = 1) -> Request:
        """Ask for so many training workers, or else as many as a batch of this size keeps busy."""
        if not self.gpus:
            workers = workers or 1
            largest = max(kind.cpus for kind in self.kinds)
            return self._request(workers, int(max(1, min(largest, self.cpus // workers))), 0)
        workers = workers or max(1, min(self.gpus, batch // TILES_A_TRAINER))
        if workers > self.gpus:
            raise InputError(
                f"workers = {workers} needs as many GPUs, and the cluster can have {self.gpus} "
                f"(use --set workers={self.gpus}, or allow more machines)"
            )
        return self._request(workers, self._threads_per_gpu(), 1)
