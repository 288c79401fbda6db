"""The whole job, from labels to an inventory, on a synthetic town."""

import shlex
import shutil
import sys
from typing import Any

from pscnn_ray import files
from pscnn_ray.commands.evaluate import evaluate
from pscnn_ray.commands.map import map_images
from pscnn_ray.commands.train import train
from pscnn_ray.config import Config, Device
from pscnn_ray.imagery.town import write_town
from pscnn_ray.runtime.console import Console


def demo(out: str, overwrite: bool, address: str | None, device: Device) -> None:
    town, console = f"{out}/town", Console()
    console.say(f"Drawing a synthetic town in {town}. Its scores say nothing about real imagery.")
    if not files.exists(f"{town}/labels.csv"):
        write_town(town)
    images, config = f"{town}/images", Config.preset("demo")
    how: dict[str, Any] = {"overwrite": overwrite, "address": address, "device": device}
    model = train(f"{town}/labels.csv", f"{town}/unlabelled", out=f"{out}/run", config=config, **how)
    map_images(images, model=model, out=f"{out}/map", **how)
    evaluate(model=model, images=images, truth=f"{town}/truth", out=f"{out}/scores", **how)
    console.say(
        f"\nResults are in {out}: open map/report.html in a browser, or map/installations.gpkg in QGIS."
        "\nYour own imagery needs no labels, as a ready model comes with the package:\n"
        f"  {_program()} map orthophotos --out city"
        "\nNext, review the town's finds, for a total with a margin of error:\n"
        f"  {_program()} review {shlex.quote(f'{out}/map')}"
    )


def _program() -> str:
    """`make demo` activates no environment."""
    return "pscnn" if shutil.which("pscnn") else f"{shlex.quote(sys.executable)} -m pscnn_ray"
