"""A real Ray head on loopback, for tests of jobs and of autoscaling."""

import os
import secrets
import socket
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from tests.support import wait_for

BIN = Path(sys.executable).parent


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def kill_tree(process):
    """End a process that the test started, and all that it started, with no chance to tidy up."""
    family = [psutil.Process(process.pid)]
    family += family[0].children(recursive=True)
    for member in family:
        with suppress(psutil.NoSuchProcess):
            member.kill()
    process.wait()


@contextmanager
def head(port, *options, **variables):
    """Yields the process, and the environment in which commands reach it. Its `HOME` is private."""
    with tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as home:
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")
        environment = os.environ | variables
        environment |= {
            "HOME": home,
            "PATH": f"{BIN}:{os.environ['PATH']}",
            "RAY_TMPDIR": home,
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_USAGE_STATS_REPORT_URL": f"http://127.0.0.1:{port}",
        }
        command = [
            BIN / "ray",
            "start",
            "--head",
            "--block",
            f"--port={port}",
            f"--object-store-memory={2**28}",
        ]
        log = Path(home, "head.log")
        with log.open("w") as output:
            process = subprocess.Popen(
                [*command, *options], env=environment, stdout=output, stderr=output
            )
        try:
            wait_for(lambda: "Ray runtime started" in log.read_text() or process.poll() is not None)
            assert process.poll() is None, log.read_text()
            yield process, environment
        finally:
            with suppress(psutil.NoSuchProcess):
                kill_tree(process)
