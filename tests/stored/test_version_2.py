"""What commit 0b85fc6 wrote opens, whole."""

import shutil
import tarfile
from contextlib import chdir
from pathlib import Path
from unittest import mock

import filelock
import geopandas
import numpy as np
import pytest

from pscnn_ray import load_model, map_images, open_review, totals
from pscnn_ray.mapping import blocks
from pscnn_ray.store.output import recorded
from tests.support import check_a_round, edit_json, load, pscnn, read_json, rows, snapshot

HOME = Path("/tmp/pscnn-version-2")
TRAIN = (
    "train --labels town/labels.csv --unlabelled town/unlabelled --preset demo --config settings.yaml"
)


@pytest.fixture(autouse=True)
def stored():
    with filelock.FileLock(f"{HOME}.lock"):
        shutil.rmtree(HOME, ignore_errors=True)
        for name in ("version-2.tar.xz", "version-2-taught.tar.xz"):
            with tarfile.open(Path(__file__).with_name(name)) as archive:
                archive.extractall(HOME.parent, filter="data")
        with chdir(HOME), mock.patch.object(blocks, "BLOCK", 256):
            yield
        shutil.rmtree(HOME)


def test_the_same_commands_are_done():
    before, installations = snapshot("run"), rows("map/installations.parquet", "score")
    parts = snapshot("map/parts", "*/*")
    with mock.patch("pscnn_ray.runtime.cluster.Cluster.start", side_effect=AssertionError):
        pscnn(*TRAIN.split(), "--out", "run")
        map_images("town/images", model="run", out="map", kwp_per_m2=0.13)
    assert (snapshot("run"), snapshot("map/parts", "*/*")) == (before, parts)
    assert rows("map/installations.parquet", "score") == installations


def test_a_model_keeps_its_verifier_and_finds_what_it_found():
    assert load_model("run").verifier == str(HOME / "run/model/verifier.safetensors")
    map_images("town/images", model="run", out="new")
    then, now = (
        sum(row["area_m2"] for row in rows(f"{out}/candidates.parquet")) for out in ("map", "new")
    )
    assert now == pytest.approx(then, rel=0.1)
    assert any(row["score"] != row["confidence"] for row in rows("new/candidates.parquet"))


def assert_has_saved_estimate(summary, before):
    saved = before["estimate"]
    assert {name: summary["estimate"][name] for name in saved} == pytest.approx(saved)
    assert "arrays that the model missed" in summary["estimate"]["leaves_out"]


def test_a_reviewed_map_keeps_its_answers_its_estimate_and_its_power():
    before = read_json("map/summary.json")
    assert totals("map", formats=["csv"])["capacity_kwp"] == before["capacity_kwp"]
    after = open_review("map").save()
    assert before["answers"]["yes"] == 6
    for key in ("answers", "area_m2", "capacity_kwp"):
        assert after[key] == pytest.approx(before[key])
    assert_has_saved_estimate(after, before)


def test_tables_are_written_again_only_if_their_totals_left_out_files_with_no_georeference():
    ledger = (HOME / "taught/pscnn.json").read_bytes()
    edit_json(HOME / "taught/summary.json", estimate=None)
    assert recorded("taught")[1]["tables"].recipe
    edit_json(HOME / "taught/summary.json", in_pixels={"installations": 1})
    assert recorded("taught")[1]["tables"].recipe is None
    assert (HOME / "taught/pscnn.json").read_bytes() == ledger


def test_a_partly_reviewed_map_keeps_what_teaching_kept_its_checks_and_its_marks():
    before, installations = (
        read_json("taught/summary.json"),
        rows("taught/installations.parquet", "score"),
    )
    assert (before["answers"]["missed"], before["answers"]["checks"]) == (1, 14)
    assert before["estimate"]["area_low_m2"] < before["estimate"]["area_high_m2"]
    assert_has_saved_estimate(totals("taught"), before)
    for _ in range(2):
        after = totals("taught", formats=["csv"])
        assert rows("taught/installations.parquet", "score") == installations
        assert after["answers"] == before["answers"]
        assert_has_saved_estimate(after, before)
        assert totals("taught", tilt=10)["area_m2"] == pytest.approx(before["area_m2"])
        totals("taught", tilt=20)
    check_a_round(review := open_review("taught"))
    assert "missed" not in "".join(review.save()["estimate"]["leaves_out"])


def test_edits_in_its_geopackage_count_and_an_old_copy_of_that_changes_nothing():
    path = HOME / "taught/installations.gpkg"
    unedited, frame = path.read_bytes(), geopandas.read_file(path)
    frame[2:].to_file(path, layer="installations")
    assert totals("taught")["installations"] == len(frame) - 2
    path.write_bytes(unedited)
    assert totals("taught")["installations"] == len(frame) - 2 == len(geopandas.read_file(path))


def test_a_map_gets_another_cut_from_its_stored_probabilities():
    mask = load("map/masks/district.tif")
    edit_json(HOME / "run/model/model.json", min_area_m2=1.99)
    with mock.patch("onnxruntime.InferenceSession.run", side_effect=AssertionError("a network ran")):
        map_images("town/images", model="run", out="map")
    assert mask.any()
    np.testing.assert_array_equal(load("map/masks/district.tif"), mask)
