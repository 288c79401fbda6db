"""This file starts or joins Ray, quietly."""

import os
import secrets
import shutil
import socket
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path

import psutil

from pscnn_ray import files
from pscnn_ray.errors import InputError

QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_AUTO_CONNECT": "0",  # Or a straggling thread would start a Ray that is not private.
    "ORT_DISABLE_TELEMETRY": "1",
    "HF_HUB_DISABLE_TELEMETRY": "1",
}
UPLOAD_S = 15
# Workers get these variables, but never credentials, as Ray logs and displays a job's environment. Each
# machine uses its own.
_FORWARDED = (
    "AWS_ENDPOINT_URL",
    "AWS_ENDPOINT_URL_S3",
    "AWS_DEFAULT_REGION",
    "AWS_REGION",
    files.PAYER,
    "PSCNN_WAIT_MINUTES",
)


def cores() -> int:
    """Count the cores that this process may use."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


@contextmanager
def environment(**values: str) -> Iterator[None]:
    """Set environment variables for a while."""
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name)
            else:
                os.environ[name] = value


@contextmanager
def logging_to(path: str) -> Iterator[None]:
    """Send all output to a file, as Ray prints from its workers and its own threads."""
    with ExitStack() as stack:
        local = path
        if files.is_remote(path):
            folder = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
            local = f"{folder}/ray.log"
            stack.enter_context(_uploading(local, path))
        os.makedirs(os.path.dirname(local), exist_ok=True)
        # Line-buffered and left open, as handlers that are made meanwhile keep hold of it.
        log = open(local, "a", buffering=1, encoding="utf-8")  # noqa: SIM115
        terminal = os.dup(2)
        stack.callback(os.close, terminal)
        stack.callback(os.dup2, terminal, 2)
        os.dup2(log.fileno(), 2)  # Its C++ core writes past Python.
        with redirect_stdout(log), redirect_stderr(log):
            yield


@contextmanager
def _uploading(local: str, path: str) -> Iterator[None]:
    """Upload a log now and then, so that it can be read meanwhile, and at the end in any case."""
    ended = threading.Event()

    def upload() -> None:
        size, last = -1, False
        while not last:
            last = ended.wait(UPLOAD_S)
            with suppress(Exception):  # A missing bucket has a better message of its own.
                if (now := os.path.getsize(local)) != size:
                    files.write(path, Path(local).read_bytes())
                    size = now

    thread = threading.Thread(target=upload, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


@contextmanager
def connected(address: str | None) -> Iterator[None]:
    """Use the caller's Ray, or join the one named, or start a private one and end it afterwards."""
    if "ray" in sys.modules and sys.modules["ray"].is_initialized():
        yield
        return
    with ExitStack() as stack:
        stack.enter_context(environment(**QUIET))
        if address:
            _join(address)
            stack.callback(sys.modules["ray"].shutdown)
        else:
            stack.enter_context(_private())
        yield


def _join(address: str) -> None:
    if "://" in address:
        raise InputError(f"--address {address}: give the head's host:port, or use `ray job submit`")
    import ray

    variables = QUIET | {name: os.environ[name] for name in _FORWARDED if name in os.environ}
    try:
        host, _, port = address.rpartition(":")
        if port.isdigit():  # Ray itself would keep trying for many minutes.
            socket.create_connection((host.strip("[]"), int(port)), timeout=20).close()
        with environment(RAY_OVERRIDE_JOB_RUNTIME_ENV="1"):
            ray.init(address, runtime_env={"env_vars": variables})
    except OSError:
        raise InputError(f"no Ray answers at {address} (start it, or leave out the address)") from None


# A private Ray has no dashboard, and its bookkeeping would take the cores that the work needs.
_FRUGAL = {
    "RAY_enable_worker_prestart": "0",  # They would lack our variables, and never get work.
    "RAY_prestart_worker_first_driver": "0",
    "RAY_enable_metrics_collection": "0",
    "RAY_event_stats": "0",
    "RAY_task_events_report_interval_ms": "0",
    "RAY_LOG_MONITOR_MANY_FILES_THRESHOLD": "0",  # Look for new logs twice a second, not ten times.
}
_HOME = "USERPROFILE" if os.name == "nt" else "HOME"
# There is one token for the process, as Ray reads it only once.
_TOKEN = secrets.token_hex(32)


@contextmanager
def _private() -> Iterator[None]:
    """Run a Ray that listens on loopback alone and asks no cloud where it runs."""
    folder = tempfile.mkdtemp(prefix="pscnn", dir=_short_folder())
    Path(folder, "ray_bootstrap_config.yaml").write_text("{}")
    workers = QUIET | {_HOME: str(Path.home())}
    token = os.environ.get("RAY_AUTH_TOKEN", _TOKEN)
    try:
        with environment(RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0", RAY_AUTH_TOKEN=token):
            import ray

            with environment(**{_HOME: folder}, **_FRUGAL):
                ray.init(
                    "local",
                    # Ray heeds a container's limit, but not `taskset` or a batch scheduler's.
                    num_cpus=cores() if cores() != os.cpu_count() else None,
                    include_dashboard=False,
                    object_store_memory=2**29,  # Pixels never pass through it.
                    runtime_env={"env_vars": workers},
                    _temp_dir=folder,
                )
            try:
                yield
            finally:
                _end_private(folder)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _short_folder() -> str | None:
    """Find a folder for Ray's sockets, which need a shorter path than macOS's usual one."""
    usual = tempfile.gettempdir()
    if os.name == "nt" or len(usual) <= 20:
        return usual
    return next((folder for folder in ("/tmp", "/var/tmp") if os.access(folder, os.W_OK)), usual)


def _end_private(folder: str) -> None:
    """End Ray and its workers. One that hangs as it exits would otherwise keep its memory."""
    workers: list[psutil.Process] = []
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            if any(folder in word for word in child.cmdline()):  # The caller may have children too.
                workers += child.children(recursive=True)
    sys.modules["ray"].shutdown()
    for worker in workers:
        with suppress(psutil.Error):
            worker.kill()
