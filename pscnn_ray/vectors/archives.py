"""A vector file is brought onto the local disk, out of S3, a zip or a gzip."""

import gzip
import os
import zipfile
import zlib
from pathlib import Path

from pscnn_ray import files
from pscnn_ray.errors import InputError

MAX_UNPACKED_BYTES = 4 * 2**30
_DAMAGED = (
    zipfile.BadZipFile,
    gzip.BadGzipFile,
    zlib.error,
    EOFError,
    NotImplementedError,
    RuntimeError,
)


def local_copy(path: str, folder: str) -> str:
    """Return the path itself, or that of a copy in `folder` with a shapefile's other parts beside it."""
    if not files.is_remote(path):
        return path
    stem, suffix = os.path.splitext(path)
    siblings = files.listing(os.path.dirname(path)) if suffix.lower() == ".shp" else [path]
    for sibling in (name for name in siblings if os.path.splitext(name)[0] == stem):
        files.filesystem(path).get_file(sibling, f"{folder}/{os.path.basename(sibling)}")
    return f"{folder}/{os.path.basename(path)}"


def unzipped(path: str, shown: str, folder: str) -> list[str]:
    """Unpack an archive into a new `folder`, and return all in it but the hidden files of macOS."""
    try:
        with zipfile.ZipFile(path) as archive:
            _require_small_enough(shown, sum(member.file_size for member in archive.infolist()))
            archive.extractall(folder)
    except _DAMAGED:
        raise _damaged(shown) from None
    return [
        files.slashed(str(found))
        for found in sorted(Path(folder).rglob("*"))
        if not any(part.startswith((".", "__MACOSX")) for part in found.relative_to(folder).parts)
    ]


def gunzipped(path: str, shown: str, folder: str) -> str:
    """Unpack a gzip into `folder`, and return the new file's path."""
    target = f"{folder}/{Path(path).stem}"
    try:
        with gzip.open(path) as packed, open(target, "wb") as unpacked:
            while chunk := packed.read(2**24):
                unpacked.write(chunk)
                _require_small_enough(shown, unpacked.tell())
    except _DAMAGED:
        raise _damaged(shown) from None
    return target


def _require_small_enough(shown: str, size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{shown}: unpacks to over the limit of {MAX_UNPACKED_BYTES // 2**30} GB "
            "(give only the part for your area)"
        )


def _damaged(shown: str) -> InputError:
    return InputError(f"{shown}: can't be unpacked (download it again, or unpack it and give the file)")
