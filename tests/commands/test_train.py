import json
import re
import shlex
import shutil

import numpy as np
import pytest
import torch
from torchvision.models import vgg

from pscnn_ray import InputError, compare, evaluate, load_model
from pscnn_ray.store import tables, weights
from pscnn_ray.store.model import load_cascade
from pscnn_ray.store.run import Run
from pscnn_ray.store.tables import image_of
from tests.support import pscnn, rows, settings


def findings(run, stage):
    return json.loads((run / f"stages/{stage}.json").read_text())


def test_a_run_keeps_its_tables_and_says_what_it_found(run):
    said = (run.parent / "output.txt").read_text()
    for stage in ("Labels:", "Classifier:", "Mining:", "Mapping network:", "Model:", "Held-out labels:"):
        assert stage in said
    assert "INFO" not in said
    assert "INFO" in (run / "ray.log").read_text()

    labels, positives = rows(run / "labels.parquet"), rows(run / "pseudo_labels")
    ids = {row["id"] for row in positives}
    assert len(ids) == len(positives)
    assert sum(row["mined"] for row in positives) == findings(run, "mining")["mined"] > 0
    assert findings(run, "mining")["tiles"] == 13 * 13
    assert all((image_of(row) == 1).any() for row in positives)
    held_out = {row["id"] for row in labels if row["held_out"]}
    assert len(held_out) == 12
    assert not held_out & (ids | {row["id"] for row in rows(run / "negatives")})

    first, second = (rows(folder) for folder in sorted((run / "corrections").iterdir()))
    assert (
        [row["id"] for row in first] == [row["id"] for row in second] == [row["id"] for row in positives]
    )
    areas = [sum((image_of(row) == 1).sum() for row in table) for table in (first, second)]
    assert areas[1] == pytest.approx(areas[0], rel=0.02)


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


def test_the_same_command_is_done_and_another_is_refused(run, train_arguments):
    before = (run / "model/mapper.safetensors").stat().st_mtime_ns
    assert "Mining:" in pscnn("train", *train_arguments, "--out", run).stdout
    for other in ("seed=1", "mining.layers=[layer1]", "classifier.weights=mine", "mapper.rate=1e-05"):
        command = ["train", *train_arguments, "--out", run, "--set", other]
        refusal = pscnn(*command, code=2).stderr
        assert f"other settings: {other.partition('=')[0]}" in refusal
        [advice] = re.findall(r"go on with (--set .*), choose", refusal)
        assert "Mining:" in pscnn(*command, *shlex.split(advice)).stdout
    assert (run / "model/mapper.safetensors").stat().st_mtime_ns == before


def test_compare_rebuilds_the_table(compared):
    methods = json.loads((compared / "metrics.json").read_text())["methods"]
    assert list(methods) == ["DeepSolar", "HWSL-style", "GradCAM4", "GradCAM5", "PS-CNN", "PS-CNNLC"]
    assert all(method["panel_tiles"]["auc"] > 0.5 for method in methods.values())
    assert methods["PS-CNNLC"]["whole_image"]["iou"] > methods["GradCAM5"]["whole_image"]["iou"]


def test_the_paper_preset_on_two_workers_from_a_weights_file(town, tmp_path):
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


def test_the_default_recipe_with_the_real_weights(town, tmp_path):
    lines = (town / "labels.csv").read_text().splitlines()
    (tmp_path / "labels.csv").write_text(
        "\n".join([lines[0], *(f"{town}/{line}" for line in lines[1:31])])
    )
    brief = settings(
        classifier__epochs=1,
        classifier__steps_per_epoch=4,
        mapper__steps_per_epoch=1,
        mapper__warmup_epochs=1,
        mapper__rounds=1,
        screen__steps=2,
        opinion__review_steps=3,
    )
    run = tmp_path / "run"
    pscnn(
        "train",
        "--labels",
        tmp_path / "labels.csv",
        "--unlabelled",
        town / "labelled/003*.tif",
        *brief,
        "--out",
        run,
    )
    # The classifier has had four steps, so it is the second opinion that tells them apart.
    positives, negatives = (
        [row["score"] for row in rows(run / t)] for t in ("pseudo_labels", "negatives")
    )
    assert np.median(positives) > 0.8 > np.median(negatives)
    assert findings(run, "mining")["opinion_seconds"] > 0
    assert "int8" in findings(run, "classifier")["opinion"]["precisions"]
    for folder, depth in (("classifier", 6), ("model", 8)):
        names = weights.read(str(run / folder / "opinion.safetensors"))
        assert sum(name.endswith(".norm1.weight") for name in names) == depth
    published = weights.pretrained("timm/resnet18.a1_in1k")
    trained = weights.read(str(run / "classifier/classifier.safetensors"))
    assert trained["stages.layer1.1.0.conv1.weight"].equal(published["layer1.0.conv1.weight"])
    assert not trained["stages.layer2.0.conv1.weight"].equal(published["layer2.0.conv1.weight"])
    assert load_model(run).predict(np.zeros((50, 70, 3), np.uint8)).shape == (50, 70)

    # The model folder alone holds the second opinion, and int8 and torch agree on what it sees.
    model = load_model(shutil.copytree(run / "model", tmp_path / "model"))
    crops = Run.open(str(run)).tiling.read([tables.tile_of(r) for r in rows(run / "labels.parquet")])
    int8, exact = (
        load_cascade(model, precision, gpu=False, threads=1)[0].review.opinion(
            crops[:, 32:96, 32:96].copy()
        )
        for precision in ("int8", "float32")
    )
    assert exact.min() < 0 < exact.max()
    assert np.corrcoef(int8.ravel(), exact.ravel())[0, 1] > 0.95


class Trap:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return open, (self.path, "w")


def test_weights_that_would_run_code_are_refused_and_leave_the_folder_usable(train_arguments, tmp_path):
    torch.save({"x": Trap(tmp_path / "ran")}, tmp_path / "trap.pth")
    torch.save({"x": torch.zeros(1)}, tmp_path / "other.pth")
    for name, message in (
        ("trap.pth", "not a file of plain weights"),
        ("other.pth", "holds no tiny weights"),
    ):
        wrong = settings(classifier__weights=tmp_path / name)
        assert (
            message in pscnn("train", *train_arguments, *wrong, "--out", tmp_path / "run", code=2).stderr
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
