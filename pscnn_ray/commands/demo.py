"""`pscnn demo` does the whole job, from labels to a page to hand on, on a synthetic town."""

import shlex
import shutil
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from pscnn_ray import files
from pscnn_ray.commands.changes import changes
from pscnn_ray.commands.demo_town import check_against_the_plan, write_layers
from pscnn_ray.commands.evaluate import evaluate
from pscnn_ray.commands.map import map_images
from pscnn_ray.commands.totals import totals
from pscnn_ray.commands.train import train
from pscnn_ray.config import Config, Device
from pscnn_ray.imagery.town import write_earlier_flight, write_town
from pscnn_ray.runtime.console import Console

FLIGHTS = "2022-06-14", "2025-06-20"


def demo(out: str, overwrite: bool, address: str | None, device: Device) -> None:
    """Draw the town, train on it, map it, score the map, and write the pages."""
    town, console = f"{out}/town", Console()
    console.say(f"Drawing a synthetic town in {town}. Its scores say nothing about real imagery.")
    if not files.exists(f"{town}/labels.csv"):
        write_town(town)
    images, config = f"{town}/images", Config.preset("demo")
    how: dict[str, Any] = {"overwrite": overwrite, "address": address, "device": device}
    model = train(f"{town}/labels.csv", f"{town}/unlabelled", out=f"{out}/run", config=config, **how)
    map_images(images, model=model, out=f"{out}/map", **how)
    evaluate(model=model, images=images, truth=f"{town}/truth", out=f"{out}/scores", **how)
    _hand_on(out, town, partial(map_images, model=model, **how))
    console.say(
        f"\nResults are in {out}. The pages to hand on are 2025/summary.pdf and growth/summary.pdf."
        "\nOpen map/report.html in a browser, or map/installations.gpkg in QGIS."
        "\nYour own imagery needs no labels, as a ready model comes with the package:\n"
        f"  {_program()} map orthophotos --out city"
        "\nNext, review the town's finds, for a total with a margin of error:\n"
        f"  {_program()} review {shlex.quote(f'{out}/map')}"
    )


def _hand_on(out: str, town: str, make_map: Callable[..., object]) -> None:
    """Make the pages of a checked map and of the growth between two flights.

    `map` stays for the user.
    """
    plan = write_earlier_flight(town)
    if not files.exists(f"{town}/register.csv"):
        write_layers(town, plan)
    make_map(f"{town}/earlier", out=f"{out}/2022")
    make_map(f"{town}/images", out=f"{out}/2025")
    check_against_the_plan(f"{out}/2025", plan)
    districts = f"{town}/districts.gpkg"
    for name in ("map", "2025"):
        totals(
            f"{out}/{name}",
            by=districts,
            buildings=f"{town}/buildings.gpkg",
            register=f"{town}/register.csv",
            title="Solar power in Demo Town",
            flown=FLIGHTS[1],
        )
    changes(f"{out}/2022", f"{out}/2025", out=f"{out}/growth")
    totals(f"{out}/growth", by=districts, title="Growth of solar power in Demo Town", flown=FLIGHTS)


def _program() -> str:
    """Say how to call the command, as `make demo` activates no environment."""
    return "pscnn" if shutil.which("pscnn") else f"{shlex.quote(sys.executable)} -m pscnn_ray"
