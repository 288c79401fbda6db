"""A client fetches tiles, and tells ground that a service lacks from a service that has failed."""

from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

import cv2
import numpy as np

from pscnn_ray import web
from pscnn_ray.arrays import Array
from pscnn_ray.errors import PassingError
from pscnn_ray.services.capabilities import cause_of

MAX_TILE_BYTES = 64 * 2**20
FAILURES_IN_A_ROW = 8
# A service that refuses this many tiles from all over the boundary is taken to refuse every one.
TRIAL_TILES = 40


class Answer(NamedTuple):
    """What came for one tile."""

    # The pixels are red, green, blue and alpha, shaped (H, W, 4).
    pixels: Array | None
    # This says why there are none.
    cause: str = ""
    # The service says that it has no such tile.
    is_missing: bool = False
    # It objects to the request. Some do so outside their coverage, and all do for a wrong key.
    is_refused: bool = False


class Client:
    """One service's requests. Two threads may share it."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._peeked: dict[str, Answer] = {}
        self._last_good: str | None = None
        self._failures_in_a_row = 0

    def fault(self, cause: str) -> PassingError:
        return PassingError(f"{self.name} answers with {cause} (check its address, layer and key)")

    def peek(self, url: str) -> Answer:
        """Fetch a tile ahead of its turn. It is kept, so that it is not fetched twice."""
        if url not in self._peeked:
            self._peeked[url] = self._fetch(url)
        return self._peeked[url]

    def require_any(self, urls: Iterable[str]) -> None:
        """Try tiles until one comes or is merely missing.

        Raise an error if the service objects to all.
        """
        failures = 0
        for url in islice(urls, TRIAL_TILES):
            answer = self.peek(url)
            if answer.pixels is not None or answer.is_missing:
                return
            failures += not answer.is_refused
            if failures >= FAILURES_IN_A_ROW:
                break
        raise self.fault(answer.cause)

    def tile(self, url: str) -> Answer:
        """Fetch a tile. After many failures in a row, raise an error if the service is at fault."""
        answer = self._peeked.pop(url, None) or self._fetch(url)
        has_failed = answer.pixels is None and not answer.is_missing
        self._failures_in_a_row = self._failures_in_a_row + 1 if has_failed else 0
        if self._failures_in_a_row >= FAILURES_IN_A_ROW:
            # If a tile that came before still comes, these lie outside the coverage.
            is_alive = self._last_good is None or self._fetch(self._last_good).pixels is not None
            if not (answer.is_refused and is_alive):
                raise self.fault(answer.cause)
            self._failures_in_a_row = 0
        return answer

    def _fetch(self, url: str) -> Answer:
        try:
            reply = web.get(self.name, url, MAX_TILE_BYTES)
        except web.NoAnswerError:
            return Answer(None, "nothing")
        if reply.status in (401, 407):
            raise self.fault(cause_of(reply))
        if reply.status in (204, 404, 410) or (reply.status == 200 and reply.body == b""):
            return Answer(None, f"HTTP {reply.status}", is_missing=True)
        pixels = _decoded(reply.body) if reply.status == 200 and reply.body else None
        if pixels is None:
            return Answer(None, cause_of(reply), is_refused=reply.status not in web.PASSING_STATUSES)
        self._last_good = url
        return Answer(pixels)


def _decoded(data: bytes) -> Array | None:
    image = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED)
    if image is None or image.dtype not in (np.uint8, np.uint16):
        return None
    if image.dtype == np.uint16:
        image = (image // 256).astype(np.uint8)
    channels = 1 if image.ndim == 2 else image.shape[2]
    conversion = {1: cv2.COLOR_GRAY2RGBA, 3: cv2.COLOR_BGR2RGBA, 4: cv2.COLOR_BGRA2RGBA}[channels]
    return cv2.cvtColor(image, conversion)
