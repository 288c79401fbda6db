"""Files lie on a local disk or on S3, and rasters may be on the web.

Every path is a string with forward slashes, also on Windows. It is absolute, or starts with its scheme.
A file's stamp is a text that changes when the file does: its size, and its time or its ETag.
"""

import errno
import hashlib
import json
import logging
import os
import posixpath
import re
import shutil
import sys
import tempfile
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import fsspec
from bs4 import UnicodeDammit

from pscnn_ray import web
from pscnn_ray.errors import InputError, PassingError

PathLike = str | os.PathLike[str]
MAX_TABLE_BYTES = 256 * 2**20
# This is the stamp of a file that isn't there.
MISSING = "missing"
PAYER = "AWS_REQUEST_PAYER"
# This says for each bucket whether it is read without the credentials, which may be for others.
_PUBLIC: dict[str, bool] = {}
# Text without a byte order mark is in the first of these that it is valid in.
_ENCODINGS = ["utf-8", "cp1252"]
_WITH_MARK = ["utf-16le", "utf-16be", "utf-32le", "utf-32be"]
# It warns of empty text, and of text that we refuse in our own words.
logging.getLogger("bs4.dammit").setLevel(logging.ERROR)


def is_remote(path: str) -> bool:
    """Say whether a path is on S3."""
    return path.startswith("s3://")


def printable(path: str) -> str:
    """Spell out the bytes of a name that is not UTF-8."""
    return path.encode(errors="surrogateescape").decode(errors="backslashreplace")


def require_unicode(path: str) -> None:
    """Refuse a name that is not UTF-8, as GDAL, Parquet and JSON take no other."""
    if not path.isascii() and sys.getfilesystemencoding() != "utf-8":
        raise InputError(f"{printable(path)}: its name needs a UTF-8 locale (set PYTHONUTF8=1)")
    if printable(path) != path:
        raise InputError(f"{printable(path)}: its name is not UTF-8 (rename it)")


def resolve(path: PathLike, base: str | None = None, on_the_web: bool = False) -> str:
    """Make a path absolute, as Ray's workers have a working folder of their own."""
    text = os.fspath(path)
    require_unicode(text)
    if is_remote(text):
        if "@" in text.split("/")[2]:
            raise InputError("an s3:// path holds credentials: put them in the AWS variables instead")
        return text.rstrip("/")
    if web.is_web(text) and on_the_web:
        return web.name_of(text)
    if "://" in text:
        scheme = re.split("[:/]", text)[0]
        raise InputError(f"{scheme}:// is only for imagery, if at all (give a local or an s3:// path)")
    text = os.path.expanduser(text)
    if base and is_remote(base) and not os.path.isabs(text):
        return "s3://" + posixpath.normpath(f"{base.removeprefix('s3://')}/{slashed(text)}")
    return slashed(os.path.abspath(os.path.join(base or "", text)))


def slashed(path: str) -> str:
    return path.replace(os.sep, "/")


def listed(paths: PathLike | Iterable[PathLike]) -> list[str]:
    """Turn one path, or several, into a list."""
    return [os.fspath(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]


def resolve_all(imagery: PathLike | Iterable[PathLike]) -> list[str]:
    """Make one path of imagery absolute, or several. They may be on the web."""
    return [resolve(path, on_the_web=True) for path in listed(imagery)]


def is_local(path: str) -> bool:
    """Say whether a path is neither on S3 nor on the web."""
    return not is_remote(path) and not web.is_web(path)


def filesystem(path: str) -> Any:
    """Return the fsspec file system of a local or S3 path."""
    if not is_remote(path):
        return fsspec.filesystem("file")
    bucket = path.split("/")[2]
    if bucket not in _PUBLIC:
        _PUBLIC[bucket] = not _lets_in(_s3(False), path) and _lets_in(_s3(True), path)
    return _s3(_PUBLIC[bucket])


def _s3(anonymous: bool) -> Any:
    return fsspec.filesystem(
        "s3",
        anon=anonymous,
        # It costs money, so it is never tried unasked.
        requester_pays=os.environ.get(PAYER, "").lower() == "requester" and not anonymous,
        use_listings_cache=False,  # Other machines write while we look.
        config_kwargs={"retries": {"max_attempts": 6, "mode": "standard"}},
    )


def _lets_in(store: Any, path: str) -> bool:
    from botocore.exceptions import NoCredentialsError

    bucket, key, _ = store.split_path(path)
    try:
        store.call_s3("list_objects_v2", Bucket=bucket, Prefix=key, MaxKeys=1)
    except (PermissionError, NoCredentialsError):
        return False
    except OSError:  # It will show again, where there is a path to name.
        pass
    return True


def exists(path: str) -> bool:
    """Say whether there is such a file or folder. A failure of S3 is an error, not a no."""
    if web.is_web(path):
        return stamp(path) != MISSING
    if _is_bucket(path):  # s3fs takes one that refuses for one that isn't there.
        with suppress(FileNotFoundError):
            return bool(filesystem(path).call_s3("list_objects_v2", Bucket=path[5:], MaxKeys=1))
        return False
    return bool(filesystem(path).exists(path))


def _is_bucket(path: str) -> bool:
    return is_remote(path) and path.count("/") == 2


def is_folder(path: str) -> bool:
    if not is_remote(path):
        return os.path.isdir(path)
    # Not `isdir`, which takes any failure of S3 for a no.
    return exists(path) and (_is_bucket(path) or filesystem(path).info(path)["type"] == "directory")


def walk(folder: str) -> dict[str, str]:
    """Return every file under a folder, with its stamp."""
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
        stamps |= {path: stamp(path) for path in (f"{slashed(parent)}/{name}" for name in names)}
    return stamps


def stamp(path: str) -> str:
    """Return a file's stamp, or `MISSING`."""
    try:
        if not is_local(path):
            return web.stamp(path) if web.is_web(path) else _stamp(filesystem(path).info(path))
        status = os.stat(path)
    except OSError as error:
        if not is_local(path) and not isinstance(error, FileNotFoundError):
            raise
        return MISSING
    return f"{status.st_size}-{status.st_mtime_ns}"


def stamps_beside(paths: Collection[str]) -> dict[str, str]:
    """Return files' stamps, and on S3 their neighbours' too, as one listing gives a thousand."""
    found = {path: stamp(path) for path in paths if not is_remote(path)}
    for folder in sorted({posixpath.dirname(path) for path in paths if is_remote(path)}):
        with suppress(FileNotFoundError):
            found |= {
                f"s3://{info['name']}": _stamp(info)
                for info in filesystem(folder).ls(folder, detail=True)
            }
    return dict.fromkeys(paths, MISSING) | found


def _stamp(info: dict[str, Any]) -> str:
    return f"{info['size']}-{info.get('ETag')}"


def checksums(paths: Collection[str]) -> dict[str, str]:
    """Return the MD5 of those files that exist. S3's listings give that for free."""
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
    """Return a short hash of some bytes, or of other values by their `repr`."""
    total = hashlib.blake2b(digest_size=12)
    for item in items:
        total.update(item if isinstance(item, bytes) else repr(item).encode())
    return total.hexdigest()


def listing(folder: str) -> list[str]:
    """List a folder's own entries, in order, without hidden ones. A missing folder has none."""
    try:
        names = [os.path.basename(name) for name in filesystem(folder).ls(folder, detail=False)]
    except FileNotFoundError:
        return []
    return [f"{folder}/{name}" for name in sorted(names) if name[:1] != "."]


def read(path: str, limit: int | None = None, shown: str | None = None) -> bytes:
    """Return a file's content. `shown` is its name in messages, if it is a temporary copy."""
    if web.is_web(path):  # Only side files.
        return web.fetch(path, web.address_of(path), 0, 2**20)[0]
    try:
        if limit and filesystem(path).size(path) > limit:
            raise InputError(
                f"{shown or path}: is larger than the limit of {limit // 2**20} MB for such a file "
                "(give only the part that you need)"
            )
        return bytes(filesystem(path).cat_file(path))
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
        raise InputError(f"{path}: there is no such file (check the path)") from None


def decoded(data: bytes) -> str | None:
    """Return bytes as text, or `None` if they are in none of the encodings that we read."""
    text = UnicodeDammit(data, user_encodings=_ENCODINGS)
    return text.unicode_markup if text.original_encoding in _ENCODINGS + _WITH_MARK else None


def read_text(path: str, shown: str | None = None) -> str:
    """Read a file of text, in any encoding that spreadsheets and Windows save."""
    text = decoded(read(path, MAX_TABLE_BYTES, shown))
    if text is None or "\0" in text:
        raise InputError(
            f"{shown or path}: is not text that can be read (save it as UTF-8; a sheet as CSV)"
        )
    return text


def write(path: str, data: bytes) -> None:
    """Write a file, which appears whole or not at all."""
    with writing(path) as draft:
        Path(draft).write_bytes(data)


def extend_remote(path: str, addition: Callable[[bytes], bytes]) -> None:
    """Append on S3, by replacing the object unless another writer has been there since."""
    store = filesystem(path)
    bucket, key, _ = store.split_path(path)
    for attempts_left in reversed(range(5)):
        only_if, earlier = {"IfNoneMatch": "*"}, b""
        with suppress(FileNotFoundError):
            only_if, earlier = {"IfMatch": store.info(path)["ETag"]}, store.cat_file(path)
        try:
            store.call_s3(
                "put_object", Bucket=bucket, Key=key, Body=earlier + addition(earlier), **only_if
            )
            return
        except OSError:
            if not attempts_left:
                raise


@contextmanager
def writing(path: str) -> Iterator[str]:
    """Yield a local path to write. The file then appears at `path` whole, or not at all."""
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
    """Remove files, but never folders. One that is gone already is no error."""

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
