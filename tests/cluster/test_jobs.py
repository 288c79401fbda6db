"""Jobs on a real head."""

import json
import subprocess
from pathlib import Path

import pytest

from tests.cluster.head import BIN, head
from tests.support import ROOT, free_port, pscnn_apart, save, scene


def submit(environment, dashboard, *entry_point):
    command = [
        BIN / "ray",
        "job",
        "submit",
        f"--address=http://127.0.0.1:{dashboard}",
        "--working-dir",
        ".",
    ]
    result = subprocess.run(
        [*command, "--", *entry_point],
        cwd=ROOT,
        env=environment,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def with_jobs(dashboard):
    return f"--dashboard-port={dashboard}", f"--dashboard-agent-listen-port={free_port()}"


@pytest.mark.slow
def test_a_jobs_results_outlive_it_on_a_head_with_two_cpus(model, tmp_path):
    image, dashboard = save(tmp_path / "a.tif", scene(2048, 6000)[0]), free_port()
    with head(free_port(), "--num-cpus=2", *with_jobs(dashboard)) as (_, environment):
        said = submit(
            environment, dashboard, "jobs/map_city.py", image, "--model", model, "--out", "city"
        )
        out = Path(environment["HOME"], "pscnn-results/city")
        assert str(out) in said
        (sent,) = Path(environment["HOME"]).glob("ray/session_2*/runtime_resources/working_dir_files/*/")
        assert {path.name for path in sent.iterdir()} == {"jobs", "pscnn_ray"}
        assert json.loads((out / "summary.json").read_text())["installations"] == 2


def test_a_head_that_is_not_there_is_bad_input(model, tmp_path):
    arguments = save(tmp_path / "a.tif", scene()[0]), "--model", model, "--out", tmp_path / "out"
    assert (
        "no Ray answers"
        in pscnn_apart("map", *arguments, f"--address=127.0.0.1:{free_port()}", code=2).stderr
    )
