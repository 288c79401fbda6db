"""GDAL reads S3 and the web through these classes.

No error may reach GDAL, which would end the process or call the file broken. It waits in `fault`.
"""

import posixpath
import re
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any

from fsspec.spec import AbstractBufferedFile
from rasterio.abc import FileContainer

from pscnn_ray import files, web
from pscnn_ray.errors import InputError

# This much is fetched at a time, as a window of a raster is many small reads.
READ_BYTES = 2**18
_NOT_ASKED_FOR = re.compile(r"\.(aux|xml|ovr|msk|rrd|imd|rp[bc]|txt|tab|pass|hdr)$", re.I)


class Opener(FileContainer):  # type: ignore[misc]
    """A remote place as GDAL sees it, whose paths have no scheme."""

    def __init__(self) -> None:
        self.fault: Exception | None = None
        self.heads: dict[str, bytes] = {}

    def size_of(self, path: str) -> int | None:
        raise NotImplementedError

    def fetch(self, path: str, start: int, stop: int) -> bytes:
        raise NotImplementedError

    def read(self, path: str, start: int, stop: int) -> bytes:
        """Return a range of bytes. The head is remembered, as GDAL opens a file several times."""
        if path not in self.heads:
            self.heads[path] = self.fetch(path, 0, READ_BYTES)
        if (stop := min(stop, self.size(path))) <= max(start, READ_BYTES):
            return self.heads[path][start:stop]
        return self.heads[path][start:] + self.fetch(path, max(start, READ_BYTES), stop)

    def guarded(self, request: Callable[[], Any], otherwise: Any) -> Any:
        """Make a request, but keep its error in `fault` and return `otherwise`."""
        try:
            return otherwise if self.fault else request()
        except Exception as error:  # Its HTTP client's errors share no base with its own.
            self.fault = error
            return otherwise

    def size(self, path: str) -> int:
        if (size := self.size_of(_normal(path))) is None:
            raise FileNotFoundError(path)
        return size

    def open(self, path: str, mode: str = "rb", **options: Any) -> Any:
        return _File(self, _normal(path))

    def isfile(self, path: str) -> bool:
        return self.size_of(_normal(path)) is not None

    def isdir(self, path: str) -> bool:
        return False

    def ls(self, path: str) -> list[str]:
        return []

    def mtime(self, path: str) -> int:
        return 0

    def rm(self, path: str) -> None:
        raise PermissionError(path)


class _File(AbstractBufferedFile):  # type: ignore[misc]
    def __init__(self, opener: Opener, path: str) -> None:
        super().__init__(
            None, path, block_size=READ_BYTES, size=opener.size(path), cache_type="readahead"
        )
        self.opener, self.details = opener, {"name": path, "size": self.size, "id": id(self)}

    def read(self, length: int = -1) -> bytes:
        return bytes(self.opener.guarded(lambda: AbstractBufferedFile.read(self, length), b""))

    def _fetch_range(self, start: int, end: int) -> bytes:
        return self.opener.read(self.path, start, end)


def _normal(path: str) -> str:
    return posixpath.normpath(files.slashed(path))


class Bucket(Opener):
    """An S3 bucket. GDAL asks after a dozen side files, and one listing answers for all."""

    def __init__(self, path: str) -> None:
        super().__init__()
        self.store = files.filesystem(path)
        self.bucket, _, _ = self.store.split_path(path)
        self.sizes: dict[str, int] = {}
        self.listed: list[str] = []

    def size_of(self, path: str) -> int | None:
        bucket, _, key = path.partition("/")
        stem = posixpath.splitext(key)[0]
        # Where many names begin alike, as 1, 10 and 100 do, the file's own must be asked for.
        for prefix in (stem, key):
            if (
                bucket == self.bucket
                and path not in self.sizes
                and not path.startswith(tuple(self.listed))
            ):
                where = {"Bucket": bucket, "Prefix": prefix, "Delimiter": "/", "MaxKeys": 100}
                found = self.guarded(partial(self.store.call_s3, "list_objects_v2", **where), {})
                self.sizes |= {f"{bucket}/{o['Key']}": o["Size"] for o in found.get("Contents", [])}
                last = max((entry["Key"] for entry in found.get("Contents", [])), default="")
                if not found.get("IsTruncated"):
                    self.listed.append(f"{bucket}/{prefix}")
                elif last > f"{prefix}/":  # The listing has gone past all names with a dot there.
                    self.listed.append(f"{bucket}/{prefix}.")
        return self.sizes.get(path)

    def fetch(self, path: str, start: int, stop: int) -> bytes:
        return bytes(self.store.cat_file(path, start=start, end=min(stop, self.size(path))))


class Site(Opener):
    """A web server. Each side file costs a request, so only a world file and sources are sought."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name, (self.scheme, _, self.own) = name, name.partition("://")
        self.sizes: dict[str, int | None] = {}

    def _address(self, path: str) -> str:
        name = f"{self.scheme}://{path}"
        is_below = path.startswith(posixpath.dirname(self.own) + "/")
        return web.beside(self.name, name) if is_below else name

    def size_of(self, path: str) -> int | None:
        is_own = path == _normal(self.own)
        if path.partition("/")[0] != self.own.partition("/")[0] or (
            _NOT_ASKED_FOR.search(path) and not is_own
        ):
            return None
        if path not in self.sizes:
            find = _size if is_own else _size_of_side_file
            self.sizes[path] = self.guarded(lambda: find(self.name, self._address(path)), None)
        return self.sizes[path]

    def fetch(self, path: str, start: int, stop: int) -> bytes:
        return web.fetch(self.name, self._address(path), start, min(stop, self.size(path)))[0]


def _size(name: str, address: str) -> int | None:
    with suppress(FileNotFoundError):
        return web.fetch(name, address, 0, 1)[1]
    return None


@lru_cache(maxsize=4096)
def _size_of_side_file(name: str, address: str) -> int | None:
    with suppress(PermissionError, InputError):  # A key may be for one file, and a miss a page of text.
        return _size(name, address)
    return None
