"""The speed of `pscnn map`: python benchmarks/map_speed.py DATA RUN"""

import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import rasterio
import segmentation_models_pytorch as smp
import torch
from measure import GSD, pscnn, read_json, read_split, show, squares, write_mosaic
from rasterio.windows import Window

from pscnn_ray import load_model
from pscnn_ray.arrays import Predict
from pscnn_ray.imagery.tiles import BLOCK
from pscnn_ray.mapping.model import load_networks
from pscnn_ray.runtime.launch import cores

SAMPLED_BLOCKS = 16
REPEATS = 3
"""A shared machine's speed wanders. So does a ratio, even with its other side timed before and after."""
Calls = dict[str, tuple[Predict, list[np.ndarray]]]


def peer_seconds_per_pixel() -> float:
    """Its fastest batch shape, over 8 megapixels. Its time doesn't depend on what the pixels show."""
    network, best = smp.Unet("resnet34", encoder_weights=None).eval(), np.inf
    with torch.inference_mode():
        for shape in ((4, 3, 256, 256), (1, 3, 512, 512)):
            batch = torch.rand(shape)
            network(batch)
            started = time.perf_counter()
            for _ in range(16):
                network(batch)
            best = min(best, (time.perf_counter() - started) / (16 * 2**18))
    return best


def own_calls(run: Path, mosaic: Path) -> Calls:
    """Each of our networks, with the crops that it gets for a sample of the mosaic's blocks."""
    loaded = load_networks(load_model(run), "auto", gpu=False, threads=1)
    cascade, verification = loaded.cascade, loaded.verification
    networks = {"proposal": cascade.proposal, "unet": cascade.unet, "verifier": verification.verifier}
    calls: Calls = {name: (network, []) for name, network in networks.items()}

    def recording(name: str):
        return lambda tiles: calls[name][1].append(tiles) or networks[name](tiles)

    recorder = loaded._replace(
        cascade=replace(cascade, proposal=recording("proposal"), unet=recording("unet")),
        verification=replace(verification, verifier=recording("verifier")),
    )
    with rasterio.open(mosaic) as file:
        for corner in np.random.default_rng(0).integers(file.height - BLOCK, size=(SAMPLED_BLOCKS, 2)):
            pixels = cv2.merge(list(file.read(window=Window(*corner, BLOCK, BLOCK))))
            recorder.predict(pixels, GSD)
    return calls


def seconds_per_pixel(calls: Calls) -> dict[str, float]:
    """The peer, and each of our networks alone with one copy a core."""
    seconds = {"peer": peer_seconds_per_pixel()}
    with ThreadPoolExecutor(cores()) as threads:
        for name, (network, batches) in calls.items():
            started = time.perf_counter()
            list(threads.map(lambda tiles, network=network: network(tiles).shape, batches))
            seconds[name] = (time.perf_counter() - started) / (SAMPLED_BLOCKS * BLOCK**2)
    return seconds


def main(data: Path, run: Path, scratch: Path) -> None:
    images, masks = read_split(data / "val")
    quarters, has_panels = squares(images, 112), squares(masks, 112).any((1, 2))
    mosaics = {
        "dense": (images, 500, None, REPEATS),
        "dense-small": (images, 50, None, 1),
        "sparse": (quarters, 200, np.where(has_panels, 0.05, 1), 1),
    }
    for name, (pieces, megapixels, odds, repeats) in mosaics.items():
        mosaic = scratch / "mosaic.tif"
        pixels = write_mosaic(mosaic, pieces, megapixels, odds)
        calls = own_calls(run, mosaic)
        after = seconds_per_pixel(calls)
        for repeat in range(repeats):
            out = scratch / f"{name}-{repeat}"
            seconds = pscnn("map", mosaic, "--model", run, "--out", out).seconds
            before, after = after, seconds_per_pixel(calls)
            own = {network: pixels * (before[network] + after[network]) / 2 for network in after}
            peer, summary = own.pop("peer"), read_json(out / "summary.json")
            show(
                mosaic=name,
                megapixels=pixels / 1e6,
                seconds=seconds,
                peer_megapixels_a_second=pixels / 1e6 / peer,
                times_the_peer=peer / seconds,
                share_of_own_networks_speed=sum(own.values()) / seconds,
                **{f"{network}_seconds": value for network, value in own.items()},
                km2_an_hour_a_core=summary["imagery_km2"] * 3600 / seconds / cores(),
                installations_per_km2=summary["installations"] / summary["imagery_km2"],
            )

    (scratch / "files").mkdir()
    for n in range(round(50e6 / images[0, ..., 0].size)):
        cv2.imwrite(
            str(scratch / f"files/{n}.tif"),
            images[n % len(images), ..., ::-1],
            [cv2.IMWRITE_TIFF_COMPRESSION, 1],
        )
    cost = pscnn("map", scratch / "files", "--model", run, "--out", scratch / "small-files")
    show(mosaic="small files", megapixels=50, seconds=cost.seconds)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(sys.argv[1]), Path(sys.argv[2]), Path(folder))
