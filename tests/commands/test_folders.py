"""An `--out` folder loses no file of the user's, and redoes only what changed."""

import json
import math
import os
import shutil
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
from rasterio.transform import Affine

from pscnn_ray import InputError, evaluate, map_images
from tests.support import (
    NORTH_UP,
    colour_model,
    edit_json,
    load,
    pscnn,
    rows,
    save,
    scene,
    snapshot,
    vrt,
)

PIXELS, MASK = scene()


@pytest.fixture
def image(tmp_path):
    return save(tmp_path / "in/a.tif", PIXELS)


def put(path, text="mine"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def no_network():
    return mock.patch("onnxruntime.InferenceSession.run", side_effect=AssertionError("a network ran"))


def test_a_users_files_survive_a_rerun_and_an_overwrite(image, model, tmp_path):
    out = tmp_path / "out"
    own = [put(out / "work/notes.txt"), put(out / "parts/blocks/notes.txt")]
    map_images(image, model=model, out=out)
    own += [put(out / name) for name in ("work/more.txt", "masks/edited.tif", "installations.geojson")]
    map_images(image, model=model, out=out)
    save(image, scene(boxes=())[0])
    assert map_images(image, model=model, out=out, overwrite=True)["installations"] == 0
    with pytest.raises(InputError, match=r"installations\.geojson: is in the way"):
        map_images(image, model=model, out=out, formats=["geojson"], overwrite=True)
    assert [path.read_text() for path in own] == ["mine"] * 5
    assert (out / "summary.json").exists()


def test_a_result_that_the_user_edited_is_kept_aside_each_time(image, model, tmp_path):
    out = tmp_path / "out"
    map_images(image, model=model, out=out, formats=["gpkg"])
    for number, tilt in enumerate((10, 30), 1):
        put(out / "installations.gpkg", f"edit {number}")
        said = pscnn(
            "map", image, "--model", model, "--out", out, "--format", "gpkg", "--tilt", tilt
        ).stdout
        assert f"{out}/set-aside/{number}" in said
    assert [path.read_text() for path in sorted(out.glob("set-aside/*/*"))] == ["edit 1", "edit 2"]


def test_a_geopackage_that_is_being_edited_stops_the_command(image, model, tmp_path):
    map_images(image, model=model, out=tmp_path, formats=["gpkg"])
    put(tmp_path / "installations.gpkg-wal")
    before = snapshot(tmp_path)
    with pytest.raises(InputError, match="another program"):
        map_images(image, model=model, out=tmp_path, tilt=5)
    assert snapshot(tmp_path) == before


def test_a_copied_folder_counts_as_unedited(image, model, tmp_path):
    map_images(image, model=model, out=tmp_path / "out")
    shutil.copytree(tmp_path / "out", tmp_path / "copy", copy_function=shutil.copyfile)
    with no_network():
        map_images(image, model=model, out=tmp_path / "copy", tilt=5)
    assert not (tmp_path / "copy/set-aside").exists()


def test_no_output_overwrites_an_input_or_a_users_file(model, tmp_path):
    image = save(tmp_path / "masks/a.tif", PIXELS)
    with pytest.raises(InputError, match="would be overwritten"):
        map_images(image, model=model, out=tmp_path, overwrite=True)
    with pytest.raises(InputError, match="is in the way"):
        map_images(save(tmp_path / "a.tif", PIXELS), model=model, out=tmp_path, overwrite=True)
    np.testing.assert_array_equal(load(image), PIXELS[..., 0])


def test_a_maps_own_masks_are_safe_as_the_truth(image, model, tmp_path):
    map_images(image, model=model, out=tmp_path / "out")
    before = snapshot(tmp_path / "out")
    with pytest.raises(InputError, match="is an input"):
        evaluate(
            model=model, images=image, truth=tmp_path / "out/masks", out=tmp_path / "out", overwrite=True
        )
    assert snapshot(tmp_path / "out") == before


@pytest.mark.parametrize("flags", [[], ["--overwrite"]])
@pytest.mark.parametrize("verb", ["evaluate", "compare", "map"])
def test_no_other_command_writes_into_a_run(verb, flags, run, town):
    scored = ["--images", town / "images", "--truth", town / "truth"]
    arguments = {
        "evaluate": ["--model", run, *scored],
        "compare": ["--run", run, *scored],
        "map": [town / "images", "--model", run],
    }
    before = snapshot(run)
    refusal = pscnn(verb, *arguments[verb], "--out", run, *flags, code=2).stderr
    assert "holds a training run" in refusal
    assert "--overwrite" not in refusal
    assert snapshot(run) == before


def test_the_demo_overwrites_no_image(tmp_path):
    image = save(tmp_path / "town/labelled/0001.tif", PIXELS)
    assert "is in the way" in pscnn("demo", "--out", tmp_path, code=2).stderr
    np.testing.assert_array_equal(load(image), PIXELS[..., 0])


def test_an_out_folder_never_serves_stale_results(model, tmp_path):
    save(tmp_path / "a.tif", PIXELS)
    out = tmp_path / "out"  # Inside the input folder, whose masks must not become inputs.
    first = map_images(tmp_path, model=model, out=out, formats=["csv"])
    before = snapshot(out)
    assert (out / "installations.csv").exists()
    assert map_images(tmp_path, model=model, out=out, formats=["csv"], overwrite=True) == first
    os.utime(tmp_path / "a.tif", (0, 0))
    with pytest.raises(InputError, match=r"other imagery, or images moved or saved again.*--overwrite"):
        map_images(tmp_path, model=model, out=out)
    assert snapshot(out) == before
    save(tmp_path / "a.tif", scene(boxes=())[0])
    assert map_images(tmp_path, model=model, out=out, overwrite=True)["installations"] == 0
    assert not (out / "installations.csv").exists()


@pytest.mark.parametrize("mapped", ["inner.vrt", "outer.vrt"])
def test_a_replaced_source_of_a_vrt_is_noticed_but_a_gis_looking_at_it_is_not(
    mapped, image, model, tmp_path
):
    vrt(tmp_path / "in/inner.vrt", [("a.tif", (0, 0, 128, 96))], 128, 96)
    vrt(tmp_path / "in/outer.vrt", [("inner.vrt", (0, 0, 128, 96))], 128, 96)
    arguments = {"images": tmp_path / "in" / mapped, "model": model, "out": tmp_path / "out"}
    assert map_images(**arguments)["installations"] == 2
    put(tmp_path / "in/a.tif.aux.xml", "<PAMDataset/>")
    assert map_images(**arguments)["installations"] == 2
    save(image, scene(boxes=())[0])
    with pytest.raises(InputError, match="other imagery"):
        map_images(**arguments)
    assert map_images(**arguments, overwrite=True)["installations"] == 0


RERUN = """
import sys
from pscnn_ray.cli import main
try:
    main(sys.argv[1:])
except SystemExit as exit:
    print(exit.code, [name for name in ("ray", "torch", "onnxruntime") if name in sys.modules])
"""


def test_another_tilt_and_format_start_no_ray_and_load_no_network(tmp_path):
    model = colour_model(tmp_path / "model", resolution_m=0.3)
    image, out = save(tmp_path / "a.tif", scene(2048, 4200)[0], compress="deflate"), tmp_path / "out"
    first, masks = map_images(image, model=model, out=out), snapshot(out, "masks/*")
    arguments = ["map", image, "--model", model, "--out", out, "--tilt", "30", "--format", "geojson"]
    said = subprocess.run(
        [sys.executable, "-c", RERUN, *arguments], capture_output=True, text=True
    ).stdout
    assert said.splitlines()[-1] == "0 []"
    capacity = json.loads((out / "summary.json").read_text())["capacity_kwp"]
    assert capacity == pytest.approx(first["area_m2"] * first["kwp_per_m2"] / math.cos(math.radians(30)))
    assert len(json.loads((out / "installations.geojson").read_text())["features"]) == 2
    assert snapshot(out, "masks/*") == masks


@pytest.mark.parametrize(
    "cut", [{"min_area_m2": 25}, {"min_confidence": 0.6}, {"threshold": 0.8, "min_confidence": 0}]
)
def test_another_cut_gives_what_a_new_map_would_without_the_unet(cut, tmp_path):
    pixels, model = PIXELS.copy(), colour_model(tmp_path / "model")
    pixels[40:50, 10:30] = (100, 100, 165)  # Faint.
    image = save(tmp_path / "a.tif", pixels)
    map_images(image, model=model, out=tmp_path / "out")
    edit_json(model / "model.json", **cut)
    with no_network():
        again = map_images(image, model=model, out=tmp_path / "out", probabilities=True)
    assert again == map_images(image, model=model, out=tmp_path / "new", probabilities=True)
    assert (
        again["installations"]
        == {"min_area_m2": 1, "min_confidence": 3, "threshold": 2}[next(iter(cut))]
    )
    assert rows(tmp_path / "out/installations.parquet") == rows(tmp_path / "new/installations.parquet")
    for name in ("masks/a.tif", "probabilities/a.tif"):
        np.testing.assert_array_equal(load(tmp_path / "out" / name), load(tmp_path / "new" / name))


@pytest.mark.parametrize("lost", ["masks", "parts", "summary.json"])
def test_what_the_user_deleted_is_made_again_when_it_is_needed(lost, image, model, tmp_path):
    first = map_images(image, model=model, out=tmp_path / "out")
    (shutil.rmtree if "." not in lost else os.remove)(tmp_path / "out" / lost)
    with no_network():
        assert map_images(image, model=model, out=tmp_path / "out") == first
    assert map_images(image, model=model, out=tmp_path / "out", tilt=0)["area_m2"] == first["area_m2"]
    np.testing.assert_array_equal(load(tmp_path / "out/masks/a.tif"), MASK)


def test_a_file_that_failed_for_a_while_is_mapped_by_a_rerun(image, model, tmp_path):
    flaky = tmp_path / "in/b.tif"
    save(flaky, scene(4000, 128)[0], NORTH_UP @ Affine.translation(500, 0))
    whole, status = flaky.read_bytes(), flaky.stat()
    flaky.write_bytes(whole[:-100_000])
    with mock.patch("pscnn_ray.files.stamp", return_value=str(status.st_size)):  # As on a failing disk.
        assert map_images(tmp_path / "in", model=model, out=tmp_path / "out")["rejected"] == 1
        flaky.write_bytes(whole)
        summary = map_images(tmp_path / "in", model=model, out=tmp_path / "out")
    assert (summary["rejected"], summary["installations"]) == (0, 4)


def test_ctrl_c_says_that_the_command_resumes(image, model, tmp_path):
    arguments = "map", image, "--model", model, "--out", tmp_path / "out"
    with mock.patch("onnxruntime.InferenceSession.run", side_effect=KeyboardInterrupt):
        assert "same command resumes" in pscnn(*arguments, code=130).stderr
    assert "2 installations" in pscnn(*arguments).stdout
