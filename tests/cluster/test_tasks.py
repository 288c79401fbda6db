"""Tasks on a private Ray."""

import subprocess
import sys

PROGRAM = """
import sys, time
from pathlib import Path
from pscnn_ray.runtime.cluster import spread
from pscnn_ray.runtime.launch import connected
from pscnn_ray.runtime.resources import Request

COUNT = 20

def work(number, folder):
    (folder / str(number)).touch()
    deadline = time.monotonic() + 60
    while number == 0 and not (folder / str(COUNT - 1)).exists():
        if time.monotonic() > deadline:
            return "waited in vain"
        time.sleep(0.1)
    return number

with connected(None):
    results = list(spread(work, range(COUNT), [Path(sys.argv[1])], Request(2, 0.5, 0, 1)))
assert results == list(range(COUNT)), results
"""


def test_a_slow_task_holds_up_no_other_and_results_keep_their_order(tmp_path):
    command = [sys.executable, "-c", PROGRAM, tmp_path]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
