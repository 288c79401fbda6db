"""Workers and whole commands are killed, and the results are those of an undisturbed run."""

import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress

import numpy as np
import psutil
import pytest
from rasterio.transform import Affine

from tests.cluster.head import kill_tree
from tests.support import (
    MINIMAL,
    NORTH_UP,
    colour_model,
    command,
    load,
    pscnn,
    pscnn_apart,
    rows,
    save,
    scene,
    wait_for,
)

PARTS = 10


def on_ray(*arguments):
    """The command, for a job so short that it would stay in one process."""
    program = "import pscnn_ray.cli, pscnn_ray.runtime.threads as t\n"
    program += "t.TIMED_S = t.WORTH_RAY_S = t.CORES_FOR_THREADS = -1"
    return [sys.executable, "-c", f"{program}; pscnn_ray.cli.main()", *map(str, arguments)]


@contextmanager
def running(*arguments, launch=command):
    process = subprocess.Popen(
        launch(*arguments),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
        # A shell's background job ignores Ctrl-C, and passes that on.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        yield process
    finally:
        if process.poll() is None:
            kill_tree(process)


def worker(process, title):
    """One of the command's own workers, by the title that Ray gives it."""
    for child in psutil.Process(process.pid).children(recursive=True):
        with suppress(psutil.Error):
            if title in " ".join(child.cmdline()):
                return child
    assert process.poll() is None, process.stdout.read()
    return None


def finish(process):
    said, _ = process.communicate(timeout=900)
    assert process.returncode == 0, said


@pytest.mark.slow
def test_training_survives_a_lost_miner_a_lost_trainer_and_a_kill(minimal_run, inputs, tmp_path):
    run, arguments = minimal_run, ["train", *inputs, *MINIMAL, "--out", tmp_path]
    with running(*arguments) as process:
        wait_for(lambda: worker(process, "MapWorker(MapBatches(_Actor)).submit")).kill()
        wait_for(lambda: (tmp_path / "corrections/round-001").exists())
        worker(process, "RayTrainWorker").kill()
        wait_for(lambda: (tmp_path / "corrections/round-002").exists())
    assert not (tmp_path / "model/model.json").exists()
    mined = (tmp_path / "stages/mining.json").read_text()

    pscnn(*arguments)
    assert (tmp_path / "stages/mining.json").read_text() == mined
    assert len(json.loads((tmp_path / "stages/mapper.json").read_text())["rounds"]) == 2
    for table in ("pseudo_labels", "negatives", "corrections"):
        assert rows(tmp_path / table) == rows(run / table)
    assert (tmp_path / "model/mapper.safetensors").read_bytes() == (
        run / "model/mapper.safetensors"
    ).read_bytes()


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return colour_model(tmp_path_factory.mktemp("coarse"), resolution_m=0.3)


@pytest.fixture(scope="module")
def city(shared_ray, model, tmp_path_factory):
    """Files of one part each, whose arrays cross from one to the next, and their undisturbed map."""
    folder = tmp_path_factory.mktemp("city")
    pixels, _ = scene(2048, 3072, [(0, 50, 20, 30), (900, 2030, 30, 40), (2030, 50, 18, 30)])
    for n in range(PARTS):
        save(
            folder / f"in/{n}.tif",
            pixels,
            NORTH_UP @ Affine.translation(0, 2048 * n),
            compress="deflate",
        )
    assert (
        "21 installations"
        in pscnn("map", folder / "in", "--model", model, "--out", folder / "map").stdout
    )
    return folder


@pytest.mark.slow
def test_mapping_survives_a_lost_actor_and_a_kill_at_70_percent(city, model, tmp_path):
    def finished():
        return {path: path.stat().st_mtime_ns for path in tmp_path.glob("parts/blocks/*.parquet")}

    arguments = ["map", city / "in", "--model", model, "--out", tmp_path]
    with running(*arguments, launch=on_ray) as process:
        wait_for(finished)
        wait_for(lambda: worker(process, "MapWorker(MapBatches(_Actor)).submit")).kill()
        wait_for(lambda: len(finished()) >= 0.7 * PARTS)
    before = finished()
    assert not (tmp_path / "summary.json").exists()

    with running(*arguments) as process:
        wait_for(lambda: len(finished()) == PARTS)
        assert finished().items() >= before.items()
        finish(process)
    assert rows(tmp_path / "installations.parquet") == rows(city / "map/installations.parquet")
    for n in range(PARTS):
        np.testing.assert_array_equal(
            load(tmp_path / f"masks/{n}.tif"), load(city / f"map/masks/{n}.tif")
        )


@pytest.mark.slow
def test_ctrl_c_in_training_says_that_the_command_resumes(inputs, tmp_path):
    with running("train", *inputs, "--preset", "demo", "--out", tmp_path) as process:
        wait_for((tmp_path / "checkpoints/classifier.progress").exists)
        os.killpg(process.pid, signal.SIGINT)  # As a terminal does, to the group that the test began.
        said, _ = process.communicate(timeout=120)
    assert (process.returncode, said.splitlines()[-1]) == (130, "Stopped. The same command resumes.")


@pytest.fixture
def small_disk(tmp_path):
    """Yields a folder on it, and a function that sets its size."""

    def mount(*options):
        return subprocess.run(
            ["mount", "-t", "tmpfs", *options, "tmpfs", disk], capture_output=True
        ).returncode

    (disk := tmp_path / "disk").mkdir()
    if mount("-o", "size=1m"):
        pytest.skip("only root can mount a small disk to fill")
    yield disk / "out", lambda kilobytes: mount("-o", f"remount,size={kilobytes}k")
    subprocess.run(["umount", "--lazy", disk], check=True)


def test_a_disk_that_fills_at_any_moment_gives_a_message_and_then_the_whole_map(
    small_disk, model, tmp_path
):
    (out, resize), image = small_disk, save(tmp_path / "a.tif", scene(700, 900)[0])
    arguments = "map", image, "--model", model, "--format", "gpkg,geojson", "--out"
    pscnn(*arguments, tmp_path / "whole")

    def is_whole():
        names = ("masks/a.tif", "installations.parquet", "installations.geojson")
        return all((out / n).read_bytes() == (tmp_path / "whole" / n).read_bytes() for n in names)

    failures = 0
    while resize(8 + 8 * failures) or (result := pscnn(*arguments, out, code=None)).returncode:
        assert result.returncode == 2
        assert "space" in result.stderr
        # Only the folder's own record is written after the summary.
        assert not (out / "summary.json").exists() or is_whole()
        failures += 1
    assert failures > 5
    assert is_whole()


@pytest.mark.slow
def test_a_full_disk_ends_a_map_and_a_training_on_ray(small_disk, city, model, inputs):
    out, resize = small_disk
    resize(48)
    mapping = on_ray("map", city / "in", "--model", model, "--out", out)
    result = subprocess.run(mapping, capture_output=True, text=True, timeout=200)
    assert result.returncode == 2
    assert "space" in result.stderr
    resize(700)  # The inputs fit, but no checkpoint.
    assert (
        "space"
        in pscnn_apart(
            "train", *inputs, *MINIMAL, "--out", out.with_name("run"), code=2, timeout=300
        ).stderr
    )
