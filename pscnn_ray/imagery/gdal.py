"""A raster is opened through GDAL here, so that any failure is an error that names the file."""

import os
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, cast

import rasterio
from rasterio.errors import NotGeoreferencedWarning
from rasterio.session import DummySession

from pscnn_ray import files
from pscnn_ray.errors import InputError, PassingError
from pscnn_ray.imagery.openers import Bucket, Site

Dataset = Any
SETTINGS = {
    "GDAL_CACHEMAX": 32 * 2**20,  # GDAL's default grows to a twentieth of the machine's memory.
    "GDAL_DISABLE_READDIR_ON_OPEN": "TRUE",  # Or each open lists a folder of a million tiles.
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",  # Or a truncated JPEG reads as grey.
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",  # Its fast path doesn't notice a truncated PNG.
    "GDAL_NUM_THREADS": "1",
    "GDAL_VRT_ENABLE_PYTHON": "NO",
}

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


def is_gdals(error: Exception) -> bool:
    """Say whether an error is GDAL's. rasterio passes some on under classes that it keeps private."""
    return type(error).__module__.startswith("rasterio.")


def environment() -> AbstractContextManager[object]:
    """Set GDAL up. With AWS keys around, rasterio would start boto3 for every file, local ones too."""
    return cast(AbstractContextManager[object], rasterio.Env(session=DummySession(), **SETTINGS))


@contextmanager
def opened(path: str) -> Iterator[Dataset]:
    """Open a local, S3 or web raster. The dataset is for the calling thread alone."""
    files.require_unicode(path)
    opener = None if files.is_local(path) else Bucket(path) if files.is_remote(path) else Site(path)
    try:
        with (
            environment(),
            rasterio.open(path.partition("://")[2] if opener else path, opener=opener) as dataset,
        ):
            yield dataset
    except Exception as error:
        if not is_gdals(error):
            raise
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
        if isinstance(opener, Site) and opener.fault:
            raise opener.fault from None
        if opener and opener.fault:
            raise PassingError(
                f"{path}: S3 failed to give it: {opener.fault} (check the network and your rights)"
            ) from None
