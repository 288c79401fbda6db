"""Opening a raster through GDAL, so that any failure is an error that names the file."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from pscnn_ray import files
from pscnn_ray.errors import InputError

Dataset = Any
SETTINGS = {
    "GDAL_CACHEMAX": 32 * 2**20,  # GDAL's default grows to a twentieth of the machine's memory.
    "GDAL_DISABLE_READDIR_ON_OPEN": "TRUE",  # Or each open lists a folder of a million tiles.
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",  # Or a truncated JPEG reads as grey.
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",  # Its fast path doesn't notice a truncated PNG.
    "GDAL_NUM_THREADS": "1",
    "GDAL_VRT_ENABLE_PYTHON": "NO",
}

warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)


@contextmanager
def opened(path: str) -> Iterator[Dataset]:
    """The dataset is for the calling thread alone."""
    remote = files.is_remote(path)
    opener = files.filesystem(path) if remote else None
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
