"""Opening a raster through GDAL, so that any failure is an error that names the file."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.abc import FileContainer
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from pscnn_ray import files
from pscnn_ray.errors import InputError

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

warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)


class _Bucket(FileContainer):  # type: ignore[misc]
    """S3 as GDAL sees it. It asks after a dozen side files, and one listing answers for all."""

    def __init__(self, path: str) -> None:
        self.store = files.filesystem(path)
        self.bucket, key, _ = self.store.split_path(path)
        self.sizes: dict[str, int] = {}
        self.listed: list[str] = []
        self.size_of(f"{self.bucket}/{key}")  # Here, as GDAL would swallow an error.

    def size_of(self, path: str) -> int | None:
        path = os.path.normpath(path)
        bucket, _, key = path.partition("/")
        if bucket == self.bucket and not path.startswith(tuple(self.listed)):
            stem = os.path.splitext(key)[0] + "."
            found = self.store.call_s3("list_objects_v2", Bucket=bucket, Prefix=stem, Delimiter="/")
            self.sizes |= {f"{bucket}/{o['Key']}": o["Size"] for o in found.get("Contents", [])}
            self.listed.append(f"{bucket}/{stem}")
        return self.sizes.get(path)

    def size(self, path: str) -> int:
        if (size := self.size_of(path)) is None:
            raise FileNotFoundError(path)
        return size

    def open(self, path: str, mode: str = "rb", **options: Any) -> Any:
        size = self.size(path)
        return self.store.open(os.path.normpath(path), "rb", block_size=READ_BYTES, size=size)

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


@contextmanager
def opened(path: str) -> Iterator[Dataset]:
    """The dataset is for the calling thread alone."""
    opener = _Bucket(path) if files.is_remote(path) else None
    try:
        with (
            rasterio.Env(**SETTINGS),
            rasterio.open(path.removeprefix("s3://"), opener=opener) as dataset,
        ):
            yield dataset
    except (RasterioError, CPLE_BaseError) as error:
        if not files.exists(path):
            raise InputError(f"{path}: there is no such file (check the path)") from None
        cause = str(error.__cause__ or error).replace(f"'{path}' ", "").replace(f"{path}: ", "")
        raise InputError(
            f"{path}: can't be read: {cause.rstrip('.')} (copy it again, or leave it out)"
        ) from None
