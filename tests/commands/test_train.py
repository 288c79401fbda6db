import hashlib
import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import shapely
import torch
from rasterio.transform import Affine
from torchvision.models import vgg

from pscnn_ray import Config, InputError, __version__, compare, evaluate, load_model
from pscnn_ray.config import describe
from pscnn_ray.imagery.town import draw_town
from pscnn_ray.store import tables
from pscnn_ray.store.tables import image_of
from pscnn_ray.training.stages import run_stages
from tests.support import BRIEF, MINIMAL, NORTH_UP, UTM, pscnn, rows, save, settings, snapshot


def findings(run, stage):
    return json.loads((run / f"stages/{stage}.json").read_text())


def test_a_run_names_the_package_and_its_model(run):
    saved = json.loads((run / "run.json").read_text())
    checksum = hashlib.sha256((run / "model/model.json").read_bytes()).hexdigest()
    assert (saved["pscnn_version"], saved["model_checksum"]) == (__version__, checksum)


def test_a_run_keeps_its_tables_and_says_what_it_found(run):
    said = (run.parent / "output.txt").read_text()
    for stage in (
        "Labels:",
        "Classifier:",
        "Mining:",
        "U-Net:",
        "Proposal network:",
        "Model:",
        "Held-out labels:",
    ):
        assert stage in said
    assert "INFO" not in said

    labels, positives = rows(run / "labels.parquet"), rows(run / "pseudo_labels")
    ids = {row["id"] for row in positives}
    assert len(ids) == len(positives)
    assert sum(row["mined"] for row in positives) == findings(run, "mining")["mined"] > 0
    assert findings(run, "mining")["tiles"] == 13 * 13
    assert all((image_of(row) == 1).any() for row in positives)
    held_out = {row["id"] for row in labels if row["held_out"]}
    assert 0 < len(held_out) < 40
    assert not held_out & (ids | {row["id"] for row in rows(run / "negatives")})

    first, second = (rows(folder) for folder in sorted((run / "corrections").iterdir()))
    assert (
        [row["id"] for row in first] == [row["id"] for row in second] == [row["id"] for row in positives]
    )
    areas = [sum((image_of(row) == 1).sum() for row in table) for table in (first, second)]
    assert areas[1] == pytest.approx(areas[0], rel=0.02)
    assert areas[0] < 1.11 * sum(row["initial_area"] for row in first)


def test_the_model_finds_the_towns_panels_in_any_precision(run, town, tmp_path):
    scores = {
        name: evaluate(
            model=run, images=town / "images", truth=town / "truth", out=tmp_path / name, precision=name
        )
        for name in ("int8", "float32")
    }
    assert scores["int8"]["synthetic"]
    assert scores["int8"]["whole_image"]["array_f1"] > 0.8
    assert scores["int8"]["whole_image"]["iou"] > 0.5
    assert scores["int8"]["whole_image"]["iou"] == pytest.approx(
        scores["float32"]["whole_image"]["iou"], abs=0.03
    )


def test_the_same_command_is_done_and_another_is_refused(run, inputs):
    before, command = snapshot(run), ["train", *inputs, *BRIEF, "--out", run]
    assert "Mining:" in pscnn(*command, "--overwrite").stdout
    for other in ("seed=1", "mining.layers=[layer1]", "classifier.weights=mine", "mapper.rate=1e-05"):
        refusal = pscnn(*command, "--set", other, code=2).stderr
        assert f"other settings: {other.partition('=')[0]}" in refusal
        [advice] = re.findall(r"go on with (--set .*), choose", refusal)
        assert "Mining:" in pscnn(*command, "--set", other, *shlex.split(advice)).stdout
    assert snapshot(run) == before


def test_a_change_redoes_only_the_stages_that_it_affects(run, inputs, tmp_path):
    run = shutil.copytree(run, tmp_path / "run")
    (run / "checkpoints").mkdir()
    (run / "checkpoints/notes.txt").write_text("mine")

    def redone(*flags):
        before = snapshot(run)
        pscnn("train", *inputs, *BRIEF, "--out", run, *flags)
        assert snapshot(run).keys() == before.keys()
        return {
            name
            for name, _ in snapshot(run).items() - before.items()
            if not name.startswith(("model_", "stages/")) and "/" in name
        }

    assert redone(*settings(mapping__min_confidence=0.9, workers=1)) == {"model/model.json"}
    assert load_model(run).card.min_confidence == 0.9
    expected = {"model/model.json", "model/screen.safetensors", "model/screen.int8.onnx"}
    assert redone(*settings(screen__steps=2), "--overwrite") == expected


def test_each_setting_belongs_to_a_stage_and_is_explained():
    stages = run_stages(Config(), "labels", "imagery", "start")
    for key, _, meaning in describe(Config()):
        assert meaning
        assert (f"settings.{key}" in stages["export"].recipe) == (key != "workers")


@pytest.mark.slow
def test_labelled_ground_is_not_mined_and_strict_covers_mining(shared_ray, town, tmp_path):
    # The labelled tiles' own district in two files, and a file that fails only far down.
    district = draw_town(864, seed=1).pixels
    for name in ("a", "copy"):
        save(tmp_path / f"in/{name}.tif", district)
    halfway = Path(
        save(
            tmp_path / "in/halfway.tif",
            np.tile(district[:, :64], (5, 1, 1)),
            NORTH_UP @ Affine.translation(2000, 0),
        )
    )
    halfway.write_bytes(halfway.read_bytes()[:-20_000])
    arguments = ["--labels", town / "labels.csv", "--unlabelled", tmp_path / "in", *MINIMAL]
    everything = settings(
        mining__positive_above=0.5, mining__negative_below=0.5, mining__easy_negatives=1
    )
    refusal = pscnn(
        "train", *arguments, *everything, "--strict", "--out", tmp_path / "run", code=2
    ).stderr
    assert "halfway.tif: can't be read" in refusal
    assert findings(tmp_path / "run", "mining")["rejected"].keys() == {str(halfway)}

    def ground(rows):
        tiles = map(tables.tile_of, rows)
        return shapely.union_all([source.grid.footprint(window, UTM) for source, window in tiles])

    taken = [*rows(tmp_path / "run/negatives"), *rows(tmp_path / "run/pseudo_labels")]
    mined = [row for row in taken if row["source"].endswith(("a.tif", "copy.tif"))]
    assert len(mined) > 10
    assert ground(mined).intersection(ground(rows(tmp_path / "run/labels.parquet"))).area < 1


def test_compare_rebuilds_the_table(compared):
    methods = json.loads((compared / "metrics.json").read_text())["methods"]
    assert list(methods)[:6] == ["DeepSolar", "HWSL-style", "GradCAM4", "GradCAM5", "PS-CNN", "PS-CNNLC"]
    assert list(methods)[6:] == ["PS-CNN (Otsu)", "PS-CNNLC (Otsu)"]
    assert methods["PS-CNNLC (Otsu)"]["panel_tiles"]["f"] > 0.6
    assert all(
        row["score"] == row["confidence"] and row["kept"]
        for row in rows(compared / "methods/PS-CNN/candidates.parquet")
    )
    assert all(method["panel_tiles"]["auc"] > 0.5 for method in methods.values())
    assert methods["PS-CNNLC"]["whole_image"]["iou"] > methods["GradCAM5"]["whole_image"]["iou"]


@pytest.mark.slow
def test_the_paper_preset_on_two_workers_from_a_weights_file(shared_ray, town, tmp_path):
    torch.manual_seed(0)
    layers = vgg.make_layers(vgg.cfgs["D"])
    for layer in layers:
        if isinstance(layer, torch.nn.Conv2d):
            torch.nn.init.kaiming_normal_(layer.weight)
    torch.save(
        {f"features.{key}": value for key, value in layers.state_dict().items()}, tmp_path / "vgg16.pth"
    )
    lines = (town / "labels.csv").read_text().splitlines()
    (tmp_path / "labels.csv").write_text(
        "\n".join([lines[0], *(f"{town}/{line}" for line in lines[1:13])])
    )
    brief = settings(
        workers=2,
        holdout=0,
        resolution_m=0.6,
        classifier__weights=tmp_path / "vgg16.pth",
        classifier__epochs=2,
        mapper__width=8,
        mapper__warmup_epochs=1,
        mapper__rounds=2,
        mapper__batch=24,
        # Every prediction passes, so that the corrected labels differ from the first.
        correction__size="[0,2]",
        correction__agreement="[0,9999]",
        correction__stability="[0,9999]",
    )
    run = tmp_path / "run"
    said = pscnn(
        "train", "--labels", tmp_path / "labels.csv", "--preset", "paper", *brief, "--out", run
    ).stdout
    assert "too few labels" in said

    history = findings(run, "mapper")
    first, second = history["fingerprints"]
    assert first == second

    # The first worker's batch holds its whole share a whole number of times: every other row.
    folders = ["pseudo_labels"] * 3 + ["corrections/round-001"] * 2 + ["corrections/round-002"] * 2
    shares = [[(image_of(row) == 1).sum() for row in rows(run / folder)[::2]] for folder in folders]
    assert history["label_areas"] == pytest.approx(
        [np.mean([a for a in share if a]) for share in shares]
    )
    assert history["label_areas"][2] != history["label_areas"][3]
    for earlier, later in (("warmup", folders[3]), (folders[3], folders[5])):
        assert [r["predicted_area"] for r in rows(run / earlier)] == [
            r["previous_area"] for r in rows(run / later)
        ]


class Trap:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return open, (self.path, "w")


def test_weights_that_would_run_code_are_refused_and_leave_the_folder_usable(inputs, tmp_path):
    torch.save({"x": Trap(tmp_path / "ran")}, tmp_path / "trap.pth")
    torch.save({"x": torch.zeros(1)}, tmp_path / "other.pth")
    for name, message in (
        ("trap.pth", "not a file of plain weights"),
        ("other.pth", "holds no tiny weights"),
    ):
        wrong = settings(classifier__weights=tmp_path / name)
        assert (
            message in pscnn("train", *inputs, *BRIEF, *wrong, "--out", tmp_path / "run", code=2).stderr
        )
    assert not (tmp_path / "ran").exists()


def test_a_damaged_or_newer_model_is_refused(run, tmp_path):
    folder = shutil.copytree(run / "model", tmp_path / "model")
    (folder / "mapper.int8.onnx").write_bytes(b"damaged")
    with pytest.raises(InputError, match=r"mapper\.int8\.onnx: is damaged"):
        load_model(folder)
    (folder / "model.json").write_text('{"format_version": 99}')
    with pytest.raises(InputError, match="newer"):
        load_model(folder)
    with pytest.raises(InputError, match="is not a run"):
        compare(run=folder, images=".", truth=".", out=tmp_path / "out")
