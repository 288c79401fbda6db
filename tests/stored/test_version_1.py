"""What commit 6145ceb wrote opens, whole."""

import json
import re
import shutil
import tarfile
from contextlib import chdir
from pathlib import Path
from unittest import mock

import filelock
import geopandas
import numpy as np
import pytest
import shapely
import torch

from pscnn_ray import InputError, load_model, map_images, totals
from pscnn_ray.networks.devices import Batched
from pscnn_ray.networks.onnx import OnnxNetwork
from pscnn_ray.store.migrations.models import STAND_IN_VERIFIER
from pscnn_ray.store.networks import load_patch_classifier
from pscnn_ray.store.run import Run
from tests.support import pscnn, rows, snapshot

HOME = Path("/tmp/pscnn-version-1")
TRAIN = (
    "train --labels town/labels.csv --unlabelled town/unlabelled --preset demo --config settings.yaml"
)
MAP = "map town/images --model run --out map --format gpkg --probabilities --kwp-per-m2 0.2 --tilt 20"
SCORED = "--images town/images --truth town/truth"


@pytest.fixture(autouse=True)
def stored():
    with filelock.FileLock(f"{HOME}.lock"):
        shutil.rmtree(HOME, ignore_errors=True)
        with tarfile.open(Path(__file__).with_name("version-1.tar.xz")) as archive:
            archive.extractall(HOME.parent, filter="data")
        # The changelog's upgrade step.
        lines = (HOME / "settings.yaml").read_text().splitlines()
        (HOME / "settings.yaml").write_text(
            "\n".join(s for s in lines if not re.search("review|support", s))
        )
        with chdir(HOME):
            yield
        shutil.rmtree(HOME)


def run(command, code=0):
    return pscnn(*command.split(), code=code)


def read(path):
    return json.loads(Path(path).read_text())


def results(folder):
    return {name: mark for name, mark in snapshot(folder).items() if name != "pscnn.json"}.items()


def no_network():
    return mock.patch("onnxruntime.InferenceSession.run", side_effect=AssertionError("a network ran"))


@pytest.mark.parametrize("precision", ["int8", "float32"])
def test_a_model_proposes_what_it_did_gains_a_verifier_and_stays_as_it_is(precision):
    model, before = load_model("run"), snapshot("run")
    assert model.verifier == STAND_IN_VERIFIER
    assert model.card.screen_cut is not None
    map_images("town/images", model="run", out="new", precision=precision)
    then, now = (
        shapely.union_all(shapely.from_wkb([row["geometry"] for row in rows(table)]))
        for table in ("map/installations.parquet", "new/candidates.parquet")
    )
    assert then.intersection(now).area > 0.9 * then.area
    assert snapshot("run") == before


def test_its_patch_classifier_gives_in_timm_what_it_gave_in_int8():
    tiles = (
        np.random.default_rng(0)
        .integers(256, size=(8, 8, 8, 3), dtype=np.uint8)
        .repeat(8, 1)
        .repeat(8, 2)
    )
    then = OnnxNetwork(Path("run/classifier/opinion.int8.onnx").read_bytes(), 1)(tiles)
    cpu = torch.device("cpu")
    now = Batched(load_patch_classifier(Run.open(str(HOME / "run")), cpu), cpu, torch.float32)(tiles)
    assert np.corrcoef(then.ravel(), now.ravel())[0, 1] > 0.99


def test_the_same_commands_are_done():
    for folder, command in (("map", MAP), ("run", f"{TRAIN} --out run")):
        before = results(folder)
        with (
            no_network(),
            mock.patch("pscnn_ray.runtime.cluster.Cluster.start", side_effect=AssertionError),
        ):
            run(command)
            run(command)
        assert results(folder) >= before


def test_scores_are_made_again_from_the_stored_masks():
    command, out = f"evaluate --model run {SCORED} --out scores", "scores"
    before, masks = read(f"{out}/metrics.json"), snapshot(out, "**/*.tif")
    with no_network():
        run(command)
    assert read(f"{out}/metrics.json") == before | {"format_version": 3}
    assert snapshot(out, "**/*.tif") == masks


def test_a_map_gets_another_tilt_with_no_network_and_loses_nothing():
    before, masks, gpkg = (
        rows("map/installations.parquet"),
        snapshot("map", "masks/*"),
        Path("map/installations.gpkg").read_bytes(),
    )
    for name in ("map/installations.geojson", "map/masks/edited.tif"):
        Path(name).write_text("mine")
    with no_network():
        run("map town/images --model run --out map --probabilities --kwp-per-m2 0.2 --tilt 0")
    assert rows("map/installations.parquet") == [
        row | {"score": None, "verdict": None, "capacity_kwp": pytest.approx(row["area_m2"] * 0.2)}
        for row in before
    ]
    assert snapshot("map", "masks/*").items() > masks.items()
    assert Path("map/installations.geojson").read_text() == "mine"
    assert Path("map/set-aside/1/installations.gpkg").read_bytes() == gpkg
    call = re.search(r"<script>drawArrays\((.*)\);</script>", Path("map/report.html").read_text())
    *_, outlines = json.loads(f"[{call[1]}]")
    assert len(outlines) == len(before)


def test_other_inputs_or_another_command_are_refused_and_change_nothing():
    before = snapshot(".")
    assert "other imagery" in run(MAP.replace("town/images", "town/unlabelled"), code=2).stderr
    assert "other model" in run(MAP.replace(" run ", " run/model_before_correction "), code=2).stderr
    assert "--set seed=0" in run(f"{TRAIN} --out run --set seed=1", code=2).stderr
    assert "results of `pscnn map`" in run(f"{TRAIN} --out map", code=2).stderr
    with pytest.raises(InputError, match="holds a training run"):
        map_images("town/images", model="run", out="run", overwrite=True)
    assert snapshot(".") == before


def test_a_run_gets_another_cut_and_keeps_its_networks(shared_ray):
    networks = snapshot("run", "*/*.safetensors")
    run(f"{TRAIN} --out run --set mapping.min_area_m2=5")
    assert (load_model("run").card.min_area_m2, snapshot("run", "*/*.safetensors")) == (5, networks)
    assert load_model("run").verifier == STAND_IN_VERIFIER


@pytest.mark.slow
def test_an_unfinished_run_resumes_from_its_checkpoint(shared_ray):
    mined = snapshot("unfinished", "pseudo_labels/*")
    run(f"{TRAIN} --out unfinished")
    assert snapshot("unfinished", "pseudo_labels/*") == mined
    assert (
        read("unfinished/stages/mapper.json")["losses"][:4]
        == read("run/stages/mapper.json")["losses"][:4]
    )
    assert load_model("unfinished").card.features == "dinov2"
    assert not Path("unfinished/checkpoints").exists()


@pytest.mark.slow
def test_a_run_is_compared_anew(shared_ray):
    run(f"compare --run run {SCORED} --out new")
    then, now = (read(f"{out}/metrics.json")["methods"] for out in ("table", "new"))
    assert list(now)[:6] == list(then)
    for method in ("GradCAM4", "GradCAM5"):
        assert now[method]["whole_image"]["iou"] == pytest.approx(
            then[method]["whole_image"]["iou"], abs=0.03
        )


def test_a_table_with_filtered_rows_is_kept_until_it_is_overwritten():
    before = snapshot("table")
    assert "--overwrite" in pscnn(*f"compare --run run {SCORED} --out table".split(), code=2).stderr
    assert snapshot("table") == before


def test_a_map_is_summed_as_it_is_and_says_how_to_review_it():
    frame = geopandas.read_parquet("map/installations.parquet")
    geopandas.GeoSeries([frame.union_all().envelope], crs=frame.crs).to_file("all.gpkg")
    found = totals("map", by="all.gpkg")
    district = geopandas.read_file("map/districts.gpkg")
    assert (district.installations[0], district.imagery_share[0]) == (found["installations"], 1)
    assert "map into a new --out" in pscnn("review", "map", code=2).stderr
