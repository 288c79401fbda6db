"""Workers and whole commands are killed, and the results are those of an undisturbed run."""

import json
import subprocess
from contextlib import contextmanager, suppress

import numpy as np
import psutil
import pytest
from rasterio.transform import Affine

from tests.cluster.head import kill_tree
from tests.support import NORTH_UP, colour_model, command, load, pscnn, rows, save, scene, wait_for

PARTS = 10


@contextmanager
def running(*arguments):
    process = subprocess.Popen(
        command(*arguments), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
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


def test_training_survives_a_lost_miner_a_lost_trainer_and_a_kill(run, train_arguments, tmp_path):
    arguments = ["train", *train_arguments, "--out", tmp_path]
    with running(*arguments) as process:
        wait_for(lambda: worker(process, "MapWorker(MapBatches(_Actor)).submit")).kill()
        wait_for(lambda: (tmp_path / "corrections/round-001").exists())
        worker(process, "RayTrainWorker").kill()
        wait_for(lambda: (tmp_path / "corrections/round-002").exists())
    assert not (tmp_path / "model").exists()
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
def city(model, tmp_path_factory):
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


def test_mapping_survives_a_lost_actor_and_a_kill_at_70_percent(city, model, tmp_path):
    def finished():
        return {path: path.stat().st_mtime_ns for path in tmp_path.glob("work/blocks/*.parquet")}

    arguments = ["map", city / "in", "--model", model, "--out", tmp_path]
    with running(*arguments) as process:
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
