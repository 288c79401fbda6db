"""Parts of work run on this process's threads, for as long as starting Ray would not pay."""

import shutil
import sys
import time
from collections.abc import Generator, Iterator, Sequence
from functools import partial

from pscnn_ray.runtime.launch import cores
from pscnn_ray.runtime.pools import Fault, Make, Work, attempt
from pscnn_ray.runtime.prefetch import read_ahead
from pscnn_ray.runtime.resources import Request

# Ray brings GPUs and processes of their own, but takes up to 20 seconds to start. With less work
# left than this, that would show.
WORTH_RAY_S = 120
# The first parts say too little of the pace.
TIMED_S = 5
# The networks run outside Python's lock, so threads keep this many cores as busy as Ray's actors would,
# in less than half the memory.
CORES_FOR_THREADS = 4


def ray_can_gain() -> bool:
    """Say whether Ray offers more than threads: many cores, a GPU, or the caller's cluster."""
    is_running = "ray" in sys.modules and sys.modules["ray"].is_initialized()
    return (
        is_running or cores() > CORES_FOR_THREADS or any(map(shutil.which, ("nvidia-smi", "rocm-smi")))
    )


def through_threads(make: Make, parts: Sequence[Work]) -> Generator[Fault | None, None, Sequence[Work]]:
    """Yield each part's outcome, and return the parts that are left to Ray."""
    threads = min(cores(), len(parts))
    work = make(Request(1, 0, 0, cores() // threads))
    started, given = time.perf_counter(), 0

    def while_it_is_short() -> Iterator[Work]:
        nonlocal given
        for part in parts:
            spent = time.perf_counter() - started
            left_s = spent / max(1, given) * (len(parts) - given)
            if spent > TIMED_S and left_s > WORTH_RAY_S and ray_can_gain():
                return
            given += 1
            yield part

    yield from read_ahead(partial(attempt, work), while_it_is_short(), threads)
    return parts[given:]
