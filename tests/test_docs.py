"""The documented commands and the Python example, with the recipe that we ship and its real weights."""

import inspect
import re
import shlex
import shutil
from contextlib import chdir
from unittest import mock

import geopandas
import numpy as np
import pytest

import pscnn_ray
from pscnn_ray import load_model, map_images, open_review
from pscnn_ray.mapping.model import load_networks
from pscnn_ray.method.features import Crop
from pscnn_ray.store import tables, weights
from pscnn_ray.store.run import Run
from tests.commands.test_ready import grainy, house
from tests.support import ROOT, pscnn, rows, save, settings

PAGES = "\n".join(path.read_text() for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))])
COMMANDS = [
    shlex.split(line, comments=True)
    for line in dict.fromkeys(re.findall(r"^ *pscnn (.*)", PAGES, re.M))
    if not re.match(
        r"review |.*https://|totals town", line
    )  # Those need servers, and have their own tests.
]
FEW_STEPS = settings(
    classifier__epochs=1,
    classifier__steps_per_epoch=4,
    mapper__steps_per_epoch=2,
    mapper__warmup_epochs=1,
    mapper__rounds=1,
    screen__steps=2,
)


@pytest.fixture(scope="module")
def desk(shared_ray, town, tmp_path_factory):
    """A folder with the files that the docs name, after the README's training."""
    desk = tmp_path_factory.mktemp("desk")
    shutil.copytree(town / "labelled", desk / "labelled")
    (desk / "labels.csv").write_text("\n".join((town / "labels.csv").read_text().splitlines()[:31]))
    for folder in ("orthophotos", "test/images", "test/masks"):
        (desk / folder).mkdir(parents=True)
    for image in town.glob("labelled/010*.tif"):
        shutil.copy(image, desk / "orthophotos")
    shutil.copy(town / "images/district.tif", desk / "test/images")
    shutil.copy(town / "truth/district.tif", desk / "test/masks")
    with chdir(desk):
        pscnn(*next(command for command in COMMANDS if "labels.csv" in command), *FEW_STEPS)
    return desk


def reviewed(desk, out):
    """A map of the folder's imagery with some answers, and layers that lie on it."""
    map_images(desk / "orthophotos", model=desk / "run", out=desk / out)
    review = open_review(desk / out)
    review.answer({row["id"]: "yes" for row in review.next(3)})
    frame = geopandas.read_parquet(desk / out / "candidates.parquet")[["geometry"]]
    for name in ("districts", "buildings"):
        frame.to_file(desk / f"{name}.gpkg")
    frame.centroid.get_coordinates().to_csv(desk / "register.csv")
    return desk / out


@pytest.mark.parametrize("command", COMMANDS, ids=" ".join)
def test_each_documented_command_runs(command, desk):
    shutil.rmtree(desk / "city", ignore_errors=True)  # Each page maps with a model of its own.
    for name in (word for word in command[1:3] if word.startswith("city")):
        reviewed(desk, name)
    if command[1:2] == ["built"]:
        pscnn(
            "changes",
            *(reviewed(desk, f"city-{year}") for year in (2023, 2025)),
            "--out",
            desk / "built",
        )
    if "--within" in command:
        reviewed(desk, "city")
    if command[:3] == ["train", "--labels", "city"]:
        command = [*command, "--labels", "labels.csv", "--out", "taught"]
    with chdir(desk):
        said = pscnn(*command, *FEW_STEPS * (command[0] == "train")).stdout
    assert ("seed: 0" if command[0] == "settings" else str(desk)) in said


def test_the_default_recipe_starts_from_the_ready_model_and_trains_each_network(desk, tmp_path):
    run = desk / "run"
    # The classifier has had four steps, so it is the patch classifier that tells them apart.
    positives, negatives = (
        [row["score"] for row in rows(run / t)] for t in ("pseudo_labels", "negatives")
    )
    assert np.median(positives) > 0.8 > np.median(negatives)
    assert "int8" in Run.open(str(run)).findings("patch_classifier")["precisions"]
    names = weights.read(str(run / "classifier/opinion.safetensors"))
    assert sum(name.endswith(".norm1.weight") for name in names) == 6
    published = weights.pretrained("timm/resnet18.a1_in1k")
    trained = weights.read(str(run / "classifier/classifier.safetensors"))
    assert trained["stages.layer1.1.0.conv1.weight"].equal(published["layer1.0.conv1.weight"])
    assert not trained["stages.layer2.0.conv1.weight"].equal(published["layer2.0.conv1.weight"])

    ready, own = (weights.read(load_model(model).path("mapper.safetensors")) for model in ("ready", run))
    assert (
        0.9 < np.corrcoef(own["merge.0.0.weight"].ravel(), ready["merge.0.0.weight"].ravel())[0, 1] < 1
    )
    assert own["merge.0.1.running_mean"].equal(ready["merge.0.1.running_mean"])
    assert any(row["taught"] for row in rows(run / "pseudo_labels"))
    assert "model that it started from" in Run.open(str(run)).findings("check")["verdicts"]

    # The model folder alone holds all that maps.
    model = shutil.copytree(run / "model", tmp_path / "model")
    card, name = load_model(model).card, "verifier.safetensors"
    assert (card.features, card.checksums[name]) == ("unet", load_model().card.checksums[name])
    with mock.patch("pscnn_ray.mapping.model.ready_encoder", side_effect=AssertionError):
        assert map_images(desk / "test/images", model=model, out=tmp_path / "map")["installations"]


@pytest.mark.slow
def test_labels_that_show_no_gain_leave_the_ready_model_as_it_is(shared_ray, tmp_path):
    array, mask = (own[66:162, 52:148] for own in house((30, 31, 38), (38, 39, 46)))
    bare = np.where(mask[..., None], np.median(array[~mask], 0), array)
    for n in range(80):
        kind, pixels = ("panels", array) if n % 2 else ("none", bare)
        save(tmp_path / f"labels/{kind}/{n}.tif", grainy(pixels, n, 4), None, None)
    options = [*FEW_STEPS, *settings(holdout=0.5, opinion__weights="null"), "--gsd", 0.2]
    said = pscnn("train", "--labels", tmp_path / "labels", *options, "--out", tmp_path / "run").stdout
    assert "show no gain" in said
    own, ready = load_model(tmp_path / "run").card, load_model().card
    assert (own.checksums, own.screen_cut) == (ready.checksums, ready.screen_cut)


@pytest.mark.slow
def test_a_teacher_learns_from_masks_and_power_and_a_student_from_it(desk, town, tmp_path):
    lines = ["image,label,mask,kwp", f"{town}/images/district.tif,,{town}/truth/district.tif,"]
    for image, label in (line.split(",") for line in (desk / "labels.csv").read_text().split()[1:]):
        lines.append(f"{desk}/{image},{label},,2")
    (tmp_path / "labels.csv").write_text("\n".join(lines))
    given, teacher, student = (
        ["train", "--labels", tmp_path / "labels.csv", *FEW_STEPS],
        tmp_path / "a",
        tmp_path / "b",
    )
    pscnn(*given, "--preset", "teacher", *settings(screen__steps=0, mapper__batch=4), "--out", teacher)
    first, corrected = rows(teacher / "pseudo_labels"), rows(teacher / "corrections")
    assert {(row["drawn"], row["kwp"]) for row in first} == {(True, None), (False, 2)}
    for before, after in zip(first, corrected, strict=True):
        assert (
            after["mask"] == before["mask"]
            if before["drawn"]
            else after["decision"] in ("accept", "withdraw")
        )
    assert load_model(teacher).predict(np.zeros((40, 50, 3), np.uint8)).shape == (40, 50)

    said = pscnn(*given, "--from", teacher, *settings(opinion__weights="null"), "--out", student).stdout
    assert "teaches but lends no weights" in said
    assert load_model(student).card.architecture == "encoder"


@pytest.mark.slow
def test_from_scratch_a_model_has_dinov2s_features_in_int8_and_in_torch(desk, tmp_path):
    run = tmp_path / "run"
    pscnn("train", "--labels", desk / "labels.csv", "--from", "scratch", *FEW_STEPS, "--out", run)
    model = load_model(run)
    assert (model.card.features, model.card.threshold) == ("dinov2", 0.25)
    tiles = Run.open(str(run)).tiling.read([tables.tile_of(r) for r in rows(run / "labels.parquet")])
    crops = [Crop(tile[:84, :84].copy(), np.ones((84, 84), np.float32)) for tile in tiles]
    int8, exact = (
        load_networks(model, precision, gpu=False, threads=1).describe(crops).astype(np.float32)
        for precision in ("int8", "float32")
    )
    assert np.corrcoef(int8.ravel(), exact.ravel())[0, 1] > 0.9


@pytest.mark.slow
def test_the_python_example_runs(shared_ray, town, tmp_path):
    (example,) = re.findall(r"```python\n(.*?)```", PAGES, re.S)
    shutil.copytree(town, tmp_path / "pscnn-demo/town")
    with chdir(tmp_path):
        exec(example, names := {})
    assert names["summary"]["installations"] > 10
    assert (tmp_path / "city/installations.gpkg").exists()


def test_the_reference_names_all_that_is_public():
    reference = (ROOT / "docs/functions.md").read_text()
    assert set(re.findall(r"^::: pscnn_ray\.(\w+)$", reference, re.M)) == set(pscnn_ray.__all__)


@pytest.mark.parametrize("name", ["map_images", "train", "evaluate", "compare", "totals", "changes"])
def test_a_public_function_describes_each_of_its_arguments(name):
    function = getattr(pscnn_ray, name)
    described = re.findall(r"^    (\w+): ", inspect.getdoc(function), re.M)
    assert described == list(inspect.signature(function).parameters)
