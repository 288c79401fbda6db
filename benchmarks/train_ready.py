"""Train the ready model: python benchmarks/train_ready.py DATA OUT

DATA holds california/, china/, bern/ and empty/. Only their parts for training are read.
A slow teacher learns from the masks and the register, and the U-Net that ships learns from those and
from the teacher. Its maps of the same imagery then teach a verifier and the proposal network. The same
command again resumes. The model goes into the package.
"""

import csv
import json
import shutil
import sys
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import pyarrow.parquet as pq
import rasterio
import safetensors.numpy
import shapely
from distil_proposals import GROUND, distil
from measure import CRS, pscnn, read_json
from rasterio.features import rasterize
from rasterio.transform import from_origin

from pscnn_ray import map_images
from pscnn_ray.method.verifier import Examples, Verifier, fit
from pscnn_ray.store.model import READY, UNET, VERIFIER, checksum, files_of, located
from pscnn_ray.store.verifier import write_verifier

APART_M = 2000
# China has few images, and they are the only large roofs.
CHINA_REPEATS = 3
# About one in five of the roofs that were registered after the flight shows panels all the same.
DOUBTED_SHARE = 0.25
# The rest are the only negatives from Bern's camera.
BARE_REPEATS = 3
BOTH = {"point_tile_m": 25.6, "holdout": 0.02}
STUDENT = {
    "opinion.weights": "null",
    "classifier.frozen_stages": 1,
    "classifier.epochs": 6,
    "mining.views": 1,
    "mapper.batch": 32,
    "mapper.negative_share": 0.5,
    "mapper.steps_per_epoch": 1700,
    "mapper.warmup_epochs": 1,
    "mapper.rounds": 4,
    "correction.views": 1,
    "mapper.averaging": 0.999,
    "screen.steps": 14000,
    "screen.recall": 0.98,
}
# A candidate is real if this share of it lies on a mask's panels.
REAL_SHARE = 0.1
SURE_CONFIDENCE, SURE_M2 = 0.85, 10
# Of California's real candidates, which are the faintest.
VERIFIER_RECALL = 0.9


class Image(NamedTuple):
    kind: str
    """`labelled`, `unbuilt` or `empty`."""
    path: Path
    gsd: float
    mask: Path | None = None
    kwp: str = ""


def training_images(data: Path) -> list[Image]:
    images = []
    for folder, gsd, repeats in (
        ("california/labelled", 0.3, 1),
        ("california/unlabelled", 0.3, 1),
        ("china/unlabelled", 0.1, CHINA_REPEATS),
    ):
        for path in sorted((data / folder).iterdir()):
            images += [Image("labelled", path, gsd, data / f"{folder}-masks/{path.stem}.png")] * repeats
    for row in csv.DictReader((data / "bern/train/labels.csv").open()):
        kind = "labelled" if row["label"] == "1" else "unbuilt"
        images.append(Image(kind, data / "bern/train" / row["image"], 0.2, kwp=row["kwp"]))
    for folder, gsd in (("empty/unlabelled", 0.3), ("empty/more", 0.2)):
        images += [Image("empty", path, gsd) for path in sorted((data / folder).iterdir())]
    return images + [Image("empty", data / f"empty/scenes/{n}.tif", 0.3) for n in ("kitsap", "chicago")]


def gather(data: Path, folder: Path) -> None:
    """The sets differ in pixel size, so each image gets a made-up place that says its own.

    They are shuffled, so that each part of the work holds some of every set.
    """
    images, rows = training_images(data), [("image", "label", "mask", "kwp")]
    for number, n in enumerate(np.random.default_rng(0).permutation(len(images))):
        image, (row, column) = images[n], divmod(number, 100)
        with rasterio.open(image.path) as file:
            pixels = file.read()
        place = from_origin(400_000 + APART_M * column, 4_200_000 + APART_M * row, image.gsd, image.gsd)
        name, size = f"{image.kind}/{number:05d}.tif", pixels.shape[:0:-1]
        (folder / image.kind).mkdir(parents=True, exist_ok=True)
        with rasterio.open(folder / name, "w", "GTiff", *size, 3, CRS, place, "uint8") as file:
            file.write(pixels)
        if image.kind == "labelled":
            rows.append((name, "1", str(image.mask or ""), image.kwp))
    with (folder / "labels.csv").open("w", newline="") as table:
        csv.writer(table).writerows(rows)


def label_bare_roofs(inputs: Path, teacher: Path, out: Path) -> None:
    """The roofs that had no system yet become negatives, but for those that the teacher is surest of."""
    map_images(inputs / "unbuilt", model=teacher, out=out)
    scores = dict.fromkeys(sorted((inputs / "unbuilt").iterdir()), 0.0)
    for row in pq.read_table(out / "candidates.parquet", columns=["source", "score"]).to_pylist():
        scores[Path(row["source"])] = max(scores[Path(row["source"])], row["score"])
    bare = sorted(scores, key=scores.get)[: round((1 - DOUBTED_SHARE) * len(scores))]
    rows, rng = [("image", "label")], np.random.default_rng(0)
    numbers = [path.stem for path in sorted((inputs / "labelled").iterdir())]
    for path in bare * BARE_REPEATS:
        name = f"labelled/{rng.choice(numbers)}-bare-{len(rows)}.tif"  # Shuffled in among the others.
        shutil.copy(path, inputs / name)
        rows.append((name, "0"))
    with (inputs / "bare.csv").open("w", newline="") as table:
        csv.writer(table).writerows(rows)


def verifier_for(data: Path, model: Path, out: Path) -> Verifier:
    """Fitted to the candidates of real maps. A run's own tiles give mostly mistakes at their borders."""
    register = {
        Path(row["image"]).name: row for row in csv.DictReader((data / "bern/train/labels.csv").open())
    }

    def is_real(folder: str, row: dict) -> bool | None:
        source = Path(row["source"])
        if folder.startswith("empty"):
            return False
        if folder.startswith("bern"):  # With no masks, only a sure find at a registered system is known.
            is_sure = row["confidence"] > SURE_CONFIDENCE and row["area_m2"] > SURE_M2
            return True if is_sure and register[source.name]["label"] == "1" else None
        mask = cv2.imread(str(data / f"{folder}-masks/{source.stem}.png"), cv2.IMREAD_GRAYSCALE) > 0
        inside = rasterize([shapely.from_wkb(row["geometry"])], mask.shape, all_touched=True) > 0
        return bool(mask[inside].mean() > REAL_SHARE)

    examples = []
    for number, (folder, gsd) in enumerate(GROUND.items()):
        map_images(data / folder, model=model, gsd=gsd, out=out / str(number))
        for row in pq.read_table(out / f"{number}/candidates.parquet").to_pylist():
            if (real := is_real(folder, row)) is not None:
                examples.append(
                    (row["features"], real, row["confidence"], folder.startswith("california"))
                )
    columns = Examples(*map(np.array, zip(*examples, strict=True)))
    return fit(columns, VERIFIER_RECALL, read_json(model / "model.json")["min_score"])


def ship(model: Path, verifier: Verifier) -> None:
    card, target = read_json(model / "model.json"), Path(located(READY))
    for name in card["checksums"]:
        data = (model / name).read_bytes()
        if name == files_of(UNET)[0]:  # In 16 bits, to stay under 20 MB.
            state = safetensors.numpy.load(data)
            data = safetensors.numpy.save(
                {k: v.astype(np.float16) if v.ndim == 4 else v for k, v in state.items()}
            )
        (target / name).write_bytes(data)
        card["checksums"][name] = checksum(data)
    write_verifier(str(target / VERIFIER), verifier)
    card["checksums"][VERIFIER] = checksum((target / VERIFIER).read_bytes())
    (target / "model.json").write_text(json.dumps(card, indent=1) + "\n")


def flags(settings: dict[str, object]) -> list[str]:
    return [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]


def main(data: Path, out: Path) -> None:
    inputs, teacher, student = out / "inputs", out / "teacher", out / "student"
    if not (inputs / "labels.csv").exists():
        gather(data, inputs)
    given = ["--labels", inputs / "labels.csv", "--empty", inputs / "empty", *flags(BOTH)]
    pscnn("train", *given, "--preset", "teacher", "--out", teacher)
    if not (inputs / "bare.csv").exists():
        label_bare_roofs(inputs, teacher, out / "unbuilt")
    taught = ["--from", teacher, "--labels", inputs / "bare.csv", *flags(STUDENT)]
    pscnn("train", *given, *taught, "--out", student)
    ship(student / "model", verifier_for(data, student / "model", out / "maps"))
    distil(data)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), Path(sys.argv[2]))
