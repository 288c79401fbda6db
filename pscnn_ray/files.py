"""Files on a local disk or on S3. Every path is a string: absolute, or starting with `s3://`."""

import errno
import hashlib
import json
import os
import shutil
import sys
import tempfile
import uuid
from collections.abc import Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import charset_normalizer
import fsspec

from pscnn_ray.errors import InputError, PassingError

PathLike = str | os.PathLike[str]
MAX_TABLE_BYTES = 256 * 2**20
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
"""Among more code pages, a table with one accent is often taken for the wrong one."""


def is_remote(path: str) -> bool:
    return path.startswith("s3://")


def printable(path: str) -> str:
    """With the bytes of a name that is not UTF-8 spelled out."""
    return path.encode(errors="surrogateescape").decode(errors="backslashreplace")


def require_unicode(path: str) -> None:
    """GDAL, Parquet and JSON take no other names."""
    if not path.isascii() and sys.getfilesystemencoding() != "utf-8":
        raise InputError(f"{printable(path)}: its name needs a UTF-8 locale (set PYTHONUTF8=1)")
    if printable(path) != path:
        raise InputError(f"{printable(path)}: its name is not UTF-8 (rename it)")


def resolve(path: PathLike, base: str | None = None) -> str:
    """Make a path absolute, as Ray's workers have a working folder of their own."""
    text = os.fspath(path)
    require_unicode(text)
    if is_remote(text):
        if "@" in text.split("/")[2]:
            raise InputError("an s3:// path holds credentials: put them in the AWS variables instead")
        return text.rstrip("/")
    if "://" in text:
        raise InputError(f"{text.partition(':')[0]}:// paths can't be read: use local or s3:// ones")
    text = os.path.expanduser(text)
    if base and is_remote(base) and not os.path.isabs(text):
        return "s3://" + os.path.normpath(f"{base.removeprefix('s3://')}/{text}")
    return os.path.abspath(os.path.join(base or "", text))


def resolve_all(paths: PathLike | Iterable[PathLike]) -> list[str]:
    return [resolve(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]


def filesystem(path: str) -> Any:
    if not is_remote(path):
        return fsspec.filesystem("file")
    return fsspec.filesystem(
        "s3",
        use_listings_cache=False,  # Other machines write while we look.
        config_kwargs={"retries": {"max_attempts": 6, "mode": "standard"}},
    )


def exists(path: str) -> bool:
    return bool(filesystem(path).exists(path))


def is_folder(path: str) -> bool:
    # Not `isdir`, which takes any failure of S3 for a no.
    return exists(path) and filesystem(path).info(path.rstrip("/") or "/")["type"] == "directory"


def walk(folder: str) -> dict[str, str]:
    """Every file under a folder, with a stamp that changes when the file does."""
    if is_remote(folder):
        found = filesystem(folder).find(folder, detail=True)
        return {f"s3://{key}": _stamp(info) for key, info in found.items() if not key.endswith("/")}
    stamps: dict[str, str] = {}
    seen = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        folders.sort()
        if (real := os.path.realpath(parent)) in seen:  # A link back up.
            folders.clear()
            continue
        seen.add(real)
        stamps |= {f"{parent}/{name}": stamp(f"{parent}/{name}") for name in names}
    return stamps


def stamp(path: str) -> str:
    try:
        if is_remote(path):
            return _stamp(filesystem(path).info(path))
        status = os.stat(path)
    except OSError as error:
        if is_remote(path) and not isinstance(error, FileNotFoundError):
            raise
        return "missing"
    return f"{status.st_size}-{status.st_mtime_ns}"


def _stamp(info: dict[str, Any]) -> str:
    return f"{info['size']}-{info.get('ETag')}"


def checksums(paths: Collection[str]) -> dict[str, str]:
    """Of those that exist. MD5, as S3's listings give it for free and a copy then keeps its sum."""
    sums = {}
    for folder in {os.path.dirname(path) for path in paths if is_remote(path)}:
        with suppress(FileNotFoundError):
            for info in filesystem(folder).ls(folder, detail=True):
                sums[f"s3://{info['name']}"] = info.get("ETag", "").strip('"')
    for path in paths:
        if not is_remote(path) and os.path.isfile(path):
            with open(path, "rb") as file:
                sums[path] = hashlib.file_digest(
                    file, partial(hashlib.md5, usedforsecurity=False)
                ).hexdigest()
    return {path: sums[path] for path in paths if path in sums}


def digest(items: Iterable[object]) -> str:
    total = hashlib.blake2b(digest_size=12)
    for item in items:
        total.update(item if isinstance(item, bytes) else repr(item).encode())
    return total.hexdigest()


def listing(folder: str) -> list[str]:
    """A folder's own entries, in order. A missing folder has none."""
    try:
        names = [os.path.basename(name) for name in filesystem(folder).ls(folder, detail=False)]
    except FileNotFoundError:
        return []
    return [f"{folder}/{name}" for name in sorted(names) if name[:1] != "."]


def read(path: str, limit: int | None = None) -> bytes:
    try:
        if limit and filesystem(path).size(path) > limit:
            raise InputError(f"{path}: is larger than the limit of {limit // 2**20} MB for such a file")
        return bytes(filesystem(path).cat_file(path))
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
        raise InputError(f"{path}: there is no such file (check the path)") from None


def read_text(path: str) -> str:
    data = read(path, MAX_TABLE_BYTES)
    text = charset_normalizer.from_bytes(data, cp_isolation=_ENCODINGS, threshold=1).best()
    if text is None or "\0" in str(text):
        raise InputError(f"{path}: is not text that can be read (save it as UTF-8; a sheet as CSV)")
    return str(text)


def write(path: str, data: bytes) -> None:
    with writing(path) as draft:
        Path(draft).write_bytes(data)


@contextmanager
def writing(path: str) -> Iterator[str]:
    """Yields a local path to write. The file appears at `path` whole, or not at all."""
    folder, name = os.path.split(path)
    # Beside the target, so that the rename stays on one disk; hidden, so that readers skip it.
    scratch = Path(tempfile.gettempdir() if is_remote(path) else folder, f".draft-{uuid.uuid4().hex}")
    full = PassingError(f"{path}: can't be written: no space is left on the disk (free some)")
    try:
        scratch.mkdir(parents=True)
        try:
            yield str(scratch / name)
        finally:
            # GDAL can close a file that a full disk cut short, without an error.
            if (disk := shutil.disk_usage(scratch)).total and not disk.free:
                raise full
        if is_remote(path):
            filesystem(path).put_file(str(scratch / name), path)
        else:
            os.replace(scratch / name, path)
    except OSError as error:
        raise (full if error.errno in (errno.ENOSPC, errno.EDQUOT) else error) from None
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def sweep(folder: str) -> None:
    """Remove the drafts that killed writers left."""
    if not is_remote(folder):
        for draft in list(Path(folder).rglob(".draft-" + "?" * 32)):
            shutil.rmtree(draft, ignore_errors=True)


def remove(paths: Collection[str]) -> None:
    """Files, never folders."""

    def remove_one(path: str) -> None:
        with suppress(FileNotFoundError):
            filesystem(path).rm_file(path)

    with ThreadPoolExecutor(16) as threads:  # Most of a request to S3 is waiting.
        list(threads.map(remove_one, paths))


def move(path: str, target: str) -> None:
    if is_remote(path):
        filesystem(path).cp_file(path, target)
        remove([path])
    else:
        os.makedirs(os.path.dirname(target), exist_ok=True)
        shutil.move(path, target)


def read_json(path: str) -> Any:
    try:
        return json.loads(read(path))
    except (json.JSONDecodeError, UnicodeDecodeError):
        raise InputError(f"{path}: is damaged (restore it, or run the command again)") from None


def write_json(path: str, value: Any) -> None:
    write(path, json.dumps(value, indent=1, allow_nan=False).encode())
