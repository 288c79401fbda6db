"""These iterators keep reading while the caller computes."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice, repeat
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def read_ahead(read: Callable[[Item], Result], items: Iterable[Item], threads: int) -> Iterator[Result]:
    """Do as `map` does, with up to `threads` results being made ahead of the caller."""
    with ThreadPoolExecutor(threads) as pool:
        coming: deque[Future[Result]] = deque()
        for item in items:
            coming.append(pool.submit(read, item))
            if len(coming) > threads:
                yield coming.popleft().result()
        while coming:
            yield coming.popleft().result()


def ahead(items: Iterator[Item], count: int | None = None) -> Iterator[Item]:
    """Yield the next `count` items, or all, each made while the one before is in use."""
    wanted = islice(items, count)
    for some in read_ahead(lambda _: list(islice(wanted, 1)), repeat(None), threads=1):
        if not some:
            return
        yield some[0]
