"""A private Ray ends all that it started, and nothing else."""

import subprocess
import sys

import pytest

PROGRAM = """
import ctypes, os, subprocess, time
import psutil
from pscnn_ray.runtime.launch import connected

def lives(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False

shell = psutil.Popen(["sh", "-c", "sleep 600 & echo $!; wait"], stdout=subprocess.PIPE)
callers_own = psutil.Process(int(shell.stdout.readline()))
with connected(None):
    import ray

    @ray.remote
    class Stuck:
        def hang_on_exit(self):
            libc = ctypes.CDLL(None)
            libc["__cxa_atexit"](libc.pause, None, None)
            return os.getpid()

    actor = Stuck.remote()
    worker = psutil.Process(ray.get(actor.hang_on_exit.remote()))
    ray.wait([actor.__ray_terminate__.remote()])
    time.sleep(3)
time.sleep(3)
for name, process in (("worker", worker), ("caller's", callers_own)):
    if lives(process):
        print("alive:", name)
        process.kill()
"""


@pytest.mark.slow
def test_a_worker_that_hangs_as_it_exits_is_not_left_behind():
    result = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    assert [line for line in result.stdout.splitlines() if "alive:" in line] == ["alive: caller's"]
