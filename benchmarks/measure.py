"""What the benchmarks share: a mosaic of real images, and the time and memory of a command."""

import json
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np
import psutil
import rasterio
from rasterio.transform import Affine
from rasterio.windows import Window

GSD = 0.3
CRS = "EPSG:26910"
GRID = Affine(GSD, 0, 500_000, 0, -GSD, 4_200_000)


class Cost(NamedTuple):
    seconds: float
    peak_mb: float


def measure(*command: object, memory: bool = False) -> Cost:
    """Memory is the proportional set size of all the processes, so shared pages count once.

    Reading that slows the command, so it is read only as their resident size reaches a new high.
    """
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # Unwind, so that the command ends too.
    started, peak, high = time.perf_counter(), 0, 0
    with subprocess.Popen([sys.executable, *map(str, command)], stdout=sys.stderr) as process:
        try:
            while memory and process.poll() is None:
                if (resident := _total(process.pid, lambda p: p.memory_info().rss)) > 1.005 * high:
                    high, peak = (
                        resident,
                        max(peak, _total(process.pid, lambda p: p.memory_full_info().pss)),
                    )
                with suppress(subprocess.TimeoutExpired):
                    process.wait(2)
            if process.wait():
                raise SystemExit(f"{command} failed")
        finally:
            process.terminate()
    return Cost(time.perf_counter() - started, peak / 2**20)


def _total(pid: int, size: Callable[[psutil.Process], int]) -> int:
    total = 0
    with suppress(psutil.Error):
        for member in [parent := psutil.Process(pid), *parent.children(recursive=True)]:
            with suppress(psutil.Error):
                total += size(member)
    return total


def pscnn(*arguments: object, memory: bool = False) -> Cost:
    return measure("-m", "pscnn_ray", *arguments, memory=memory)


def read_json(path: Path) -> Any:
    return json.loads(path.read_text())


def show(**figures: Any) -> None:
    print(
        json.dumps({k: round(v, 3) if isinstance(v, float) else v for k, v in figures.items()}),
        flush=True,
    )


def read_split(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """The images and masks of a folder such as `val`."""
    masks = sorted((folder / "masks").iterdir())
    images = [next((folder / "images").glob(f"{mask.stem}.*")) for mask in masks]
    return (
        np.stack([cv2.imread(str(path), cv2.IMREAD_COLOR_RGB) for path in images]),
        np.stack([cv2.imread(str(path), cv2.IMREAD_GRAYSCALE) > 0 for path in masks]),
    )


def squares(images: np.ndarray, side: int) -> np.ndarray:
    starts = range(0, images.shape[1] - side + 1, side)
    return np.concatenate([images[:, y : y + side, x : x + side] for y in starts for x in starts])


def write_mosaic(
    path: Path, pieces: np.ndarray, megapixels: float, odds: np.ndarray | None = None, turn: bool = True
) -> int:
    """A square GeoTIFF of pieces drawn and turned at random. Returns its pixels."""
    rng, side = np.random.default_rng(0), pieces.shape[1]
    count = round((megapixels * 1e6) ** 0.5 / side)
    size = count * side
    layout = {"tiled": True, "bigtiff": "if_safer"}
    with rasterio.open(path, "w", "GTiff", size, size, 3, CRS, GRID, "uint8", **layout) as file:
        for row in range(count):
            chosen = rng.choice(len(pieces), count, p=None if odds is None else odds / odds.sum())
            strip = np.hstack([np.rot90(pieces[n], turn * rng.integers(4)) for n in chosen])
            file.write(strip.transpose(2, 0, 1), window=Window(0, row * side, size, side))
    return size * size
