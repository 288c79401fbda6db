"""Opening a raster through GDAL, so that any failure is an error that names the file."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, cast

import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.abc import FileContainer
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.session import DummySession

from pscnn_ray import files
from pscnn_ray.errors import InputError, PassingError

Dataset = Any
READ_BYTES = 2**18
"""A window of a raster on S3 is many small reads."""
SETTINGS = {
    "GDAL_CACHEMAX": 32 * 2**20,  # GDAL's default grows to a twentieth of the machine's memory.
    "GDAL_DISABLE_READDIR_ON_OPEN": "TRUE",  # Or each open lists a folder of a million tiles.
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",  # Or a truncated JPEG reads as grey.
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",  # Its fast path doesn't notice a truncated PNG.
    "GDAL_NUM_THREADS": "1",
    "GDAL_VRT_ENABLE_PYTHON": "NO",
}

GDAL_ERRORS = RasterioError, CPLE_BaseError
UNREADABLE = {
    **dict.fromkeys(
        (".zip", ".7z", ".rar", ".tar", ".gz", ".tgz", ".bz2", ".xz"), "is an archive (unpack it)"
    ),
    **dict.fromkeys(
        (".ecw", ".sid", ".heic", ".avif", ".jxl", ".kea"),
        "is in a format that the GDAL here can't read (convert it to GeoTIFF, for one in QGIS)",
    ),
}

warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)


class UnreadableError(InputError):
    """GDAL makes nothing of the file: it is broken, or no raster at all."""


class _Bucket(FileContainer):  # type: ignore[misc]
    """S3 as GDAL sees it. It asks after a dozen side files, and one listing answers for all.

    No error may reach GDAL, which would end the process or call the file broken. It waits in `fault`.
    """

    def __init__(self, path: str) -> None:
        self.store = files.filesystem(path)
        self.bucket, _, _ = self.store.split_path(path)
        self.sizes: dict[str, int] = {}
        self.listed: list[str] = []
        self.fault: Exception | None = None

    def guarded(self, request: Callable[[], Any], otherwise: Any) -> Any:
        try:
            return otherwise if self.fault else request()
        except Exception as error:  # Its HTTP client's errors share no base with its own.
            self.fault = error
            return otherwise

    def size_of(self, path: str) -> int | None:
        path = os.path.normpath(path)
        bucket, _, key = path.partition("/")
        if bucket == self.bucket and not path.startswith(tuple(self.listed)):
            stem = os.path.splitext(key)[0] + "."
            where = {"Bucket": bucket, "Prefix": stem, "Delimiter": "/"}
            found = self.guarded(lambda: self.store.call_s3("list_objects_v2", **where), {})
            self.sizes |= {f"{bucket}/{o['Key']}": o["Size"] for o in found.get("Contents", [])}
            self.listed.append(f"{bucket}/{stem}")
        return self.sizes.get(path)

    def size(self, path: str) -> int:
        if (size := self.size_of(path)) is None:
            raise FileNotFoundError(path)
        return size

    def open(self, path: str, mode: str = "rb", **options: Any) -> Any:
        file = self.store.open(os.path.normpath(path), "rb", block_size=READ_BYTES, size=self.size(path))
        read = file.read
        file.read = lambda length=-1: self.guarded(lambda: read(length), b"")
        return file

    def isfile(self, path: str) -> bool:
        return self.size_of(path) is not None

    def isdir(self, path: str) -> bool:
        return False

    def ls(self, path: str) -> list[str]:
        return []

    def mtime(self, path: str) -> int:
        return 0

    def rm(self, path: str) -> None:
        raise PermissionError(path)


def environment() -> AbstractContextManager[object]:
    """With AWS keys around, rasterio would start a boto3 session for every file, local ones too."""
    return cast(AbstractContextManager[object], rasterio.Env(session=DummySession(), **SETTINGS))


@contextmanager
def opened(path: str) -> Iterator[Dataset]:
    """The dataset is for the calling thread alone."""
    files.require_unicode(path)
    opener = _Bucket(path) if files.is_remote(path) else None
    try:
        with (
            environment(),
            rasterio.open(path.removeprefix("s3://"), opener=opener) as dataset,
        ):
            yield dataset
    except GDAL_ERRORS as error:
        if opener and opener.fault:
            return
        if not files.exists(path):
            raise InputError(f"{path}: there is no such file (check the path)") from None
        if advice := UNREADABLE.get(os.path.splitext(path)[1].lower()):
            raise InputError(f"{path}: {advice}") from None
        cause = str(error.__cause__ or error).replace(f"'{path}' ", "").replace(f"{path}: ", "")
        if "cascaded" in cause or "ecursion" in cause:
            raise InputError(f"{path}: draws its pixels from itself (correct its sources)") from None
        raise UnreadableError(
            f"{path}: can't be read: {cause.rstrip('.')} (copy it again, or leave it out)"
        ) from None
    finally:
        if opener and opener.fault:
            raise PassingError(
                f"{path}: S3 failed to give it: {opener.fault} (check the network and your rights)"
            ) from None
