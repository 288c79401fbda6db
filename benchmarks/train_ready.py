"""Train the ready model: python benchmarks/train_ready.py DATA OUT

DATA holds california/, china/, bern/ and empty/. Only their parts for training are read.
The model goes into the package, without its copy of DINOv2.
"""

import csv
import json
import sys
from pathlib import Path

import numpy as np
import rasterio
import safetensors.numpy
from measure import CRS, pscnn, read_json
from rasterio.transform import from_origin

from pscnn_ray.store.model import PROPOSAL, READY, UNET, VERIFIER, checksum, files_of, located

TILE_M = 19.2
BERN_FOR_TRAINING = 600
EMPTY_MARKED = 250
"""So many tiles of empty ground are labelled "none", so that the classifier has seen its kind."""
APART_M = 2000


def gather(data: Path, folder: Path) -> None:
    """The sets differ in pixel size, so each image gets a made-up place that says its own."""
    places, rng = iter(range(10**6)), np.random.default_rng(0)

    def placed(kind: str, image: Path, gsd: float, corner: tuple[int, int] | None = None) -> None:
        with rasterio.open(image) as file:
            pixels = file.read()
        if corner:
            side = round(TILE_M / gsd)
            pixels = pixels[:, corner[0] :, corner[1] :][:, :side, :side]
        row, column = divmod(number := next(places), 100)
        transform = from_origin(400_000 + APART_M * column, 4_200_000 + APART_M * row, gsd, gsd)
        (folder / kind).mkdir(parents=True, exist_ok=True)
        size = pixels.shape[:0:-1]
        with rasterio.open(
            folder / f"{kind}/{number:05d}.tif", "w", "GTiff", *size, 3, CRS, transform, "uint8"
        ) as file:
            file.write(pixels)

    # Shuffled, so that each part of the work holds some of every set.
    images = []
    for name, gsd in (("california", 0.3), ("china", 0.1)):
        for row in csv.DictReader((data / name / "labels.csv").open()):
            images.append((f"labels/{row['label']}", data / name / row["image"], gsd))
        images += [
            ("unlabelled", image, gsd) for image in sorted((data / name / "unlabelled").iterdir())
        ]
    # One chip in eight shows no panels, so mining decides which do.
    images += [
        ("unlabelled", image, 0.2, (14, 14))
        for image in sorted((data / "bern/images").iterdir())[:BERN_FOR_TRAINING]
    ]
    empty = sorted((data / "empty/unlabelled").iterdir())
    images += [("empty", image, 0.3) for image in [*empty, data / "empty/scenes/kitsap.tif"]]
    images += [("labels/0", empty[n], 0.3, (96, 96)) for n in rng.permutation(len(empty))[:EMPTY_MARKED]]
    for n in rng.permutation(len(images)):
        placed(*images[n])


def ship(model: Path) -> None:
    card, target = read_json(model / "model.json"), Path(located(READY))
    target.mkdir(exist_ok=True)
    card["checksums"] = {}
    for name in (*files_of(UNET), *files_of(PROPOSAL), VERIFIER):
        data = (model / name).read_bytes()
        if name == files_of(UNET)[0]:  # In 16 bits, to stay under 20 MB.
            state = safetensors.numpy.load(data)
            data = safetensors.numpy.save(
                {k: v.astype(np.float16) if v.ndim == 4 else v for k, v in state.items()}
            )
        (target / name).write_bytes(data)
        card["checksums"][name] = checksum(data)
    (target / "model.json").write_text(json.dumps(card, indent=1) + "\n")


def main(data: Path, out: Path) -> None:
    if not (inputs := out / "inputs").exists():
        gather(data, inputs)
    given = [word for kind in ("labels", "unlabelled", "empty") for word in (f"--{kind}", inputs / kind)]
    settings = [
        "--from",
        "scratch",
        "--set",
        "holdout=0.05",
        "--set",
        "mapper.rounds=3",
        "--set",
        "mapper.steps_per_epoch=250",
        "--set",
        "screen.steps=8000",
    ]
    pscnn("train", *given, *settings, "--out", out / "run")
    ship(out / "run/model")


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
