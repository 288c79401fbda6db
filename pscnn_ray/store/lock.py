"""One command at a time writes to a folder. A killed command's lock doesn't outlive it for long."""

import os
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

import filelock

from pscnn_ray import files
from pscnn_ray.errors import InputError

HEARTBEAT_S = 2.0
SILENT_BEATS = 10


def locked(folder: str) -> AbstractContextManager[None]:
    """Hold a folder, or raise an `InputError` if another command does."""
    return _lease(folder) if files.is_remote(folder) else _file_lock(folder)


def _busy(folder: str) -> InputError:
    return InputError(f"{folder}: another command is writing here (wait, or choose another --out)")


@contextmanager
def _file_lock(folder: str) -> Iterator[None]:
    lock = filelock.FileLock(f"{folder}/.lock", blocking=False)
    try:
        os.makedirs(folder, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise _busy(folder) from None
    except OSError as error:
        raise InputError(
            f"{folder}: can't be written: {error.strerror} (choose another --out)"
        ) from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def _lease(folder: str) -> Iterator[None]:
    """Keep rewriting an object, as S3 has no locks. One that stops changing is abandoned."""
    path, store = f"{folder}/.lock", files.filesystem(folder)
    condition = {"IfNoneMatch": "*"}
    with suppress(FileNotFoundError):
        condition = {"IfMatch": store.info(path)["ETag"]}
        for _ in range(SILENT_BEATS):
            time.sleep(HEARTBEAT_S)
            if not files.exists(path) or store.info(path)["ETag"] != condition["IfMatch"]:
                raise _busy(folder)

    def beat(**only_if: str) -> None:
        bucket, key, _ = store.split_path(path)
        store.call_s3("put_object", Bucket=bucket, Key=key, Body=uuid.uuid4().bytes, **only_if)

    try:
        beat(**condition)
    except OSError as error:
        if "condition" in str(error).lower() or isinstance(error, FileExistsError):
            raise _busy(folder) from None
        raise InputError(
            f"{folder}: can't be written: {error} (check the bucket and your rights)"
        ) from None

    released = threading.Event()

    def keep_beating() -> None:
        while not released.wait(HEARTBEAT_S):
            with suppress(OSError):
                beat()

    heart = threading.Thread(target=keep_beating, daemon=True)
    heart.start()
    try:
        yield
    finally:
        released.set()
        heart.join()
        files.remove([path])
