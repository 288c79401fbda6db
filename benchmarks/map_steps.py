"""Where a map's time goes: python benchmarks/map_steps.py IMAGERY OUT

It maps on one thread, and writes each step's own seconds, without those of the steps inside it, to
OUT/steps.json. `map_speed.py` runs it.
"""

import json
import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest import mock

from pscnn_ray import load_model, map_images
from pscnn_ray.inventory import results
from pscnn_ray.mapping import find
from pscnn_ray.mapping.cascade import Cascade
from pscnn_ray.mapping.model import Networks

seconds: Counter[str] = Counter()
pixels_seen: Counter[str] = Counter()
running = ["the rest"]


def timed(step: str, function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any, **options: Any) -> Any:
        running.append(step)
        started = time.perf_counter()
        try:
            return function(*arguments, **options)
        finally:
            running.pop()
            seconds[step] += time.perf_counter() - started
            seconds[running[-1]] -= time.perf_counter() - started

    return call


def with_timed_networks(*arguments: Any) -> Networks:
    networks = load_networks(*arguments)
    cascade = networks.cascade

    def unet(tiles: Any) -> Any:
        pixels_seen["unet"] += tiles[..., 0].size
        return cascade.unet(tiles)

    timed_cascade = Cascade(
        timed("the U-Net", unet),
        timed("the proposal network", cascade.proposal),
        cascade.proposal_cut,
        cascade.resolution_m,
    )
    return networks._replace(cascade=timed_cascade)


load_networks = find.load_networks


def main(imagery: Path, out: Path) -> None:
    from pscnn_ray.commands import map as command

    steps = {
        (find, "read_block"): "decoding",
        (Cascade, "__call__"): "resizing and following",
        (find, "find_arrays"): "outlines",
        (Networks, "features"): "features",
        (command, "find_outlines"): "thumbnails and storing",
        (command, "join_pieces"): "joining",
        (results, "write_masks"): "masks",
        (results, "write_tables"): "tables",
        (command, "write_map_report"): "the report",
    }
    with ExitStack() as patches:
        for (owner, name), step in steps.items():
            patches.enter_context(mock.patch.object(owner, name, timed(step, getattr(owner, name))))
        patches.enter_context(mock.patch.object(find, "load_networks", with_timed_networks))
        for module in ("mapping.find", "runtime.threads"):
            patches.enter_context(
                mock.patch(f"pscnn_ray.{module}.read_ahead", lambda work, items, _: map(work, items))
            )
        patches.enter_context(mock.patch("pscnn_ray.runtime.threads.WORTH_RAY_S", float("inf")))
        started = time.perf_counter()
        summary = map_images(imagery, out=out)
        seconds["the rest"] += time.perf_counter() - started
    seen_km2 = pixels_seen["unet"] * load_model().card.resolution_m ** 2 / 1e6
    found = {"seconds": seconds, "ground_seen": seen_km2 / summary["imagery_km2"]}
    (out / "steps.json").write_text(json.dumps(found))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
