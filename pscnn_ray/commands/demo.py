"""The whole job, from labels to an inventory, on a synthetic town."""

from pscnn_ray import files
from pscnn_ray.commands.evaluate import evaluate
from pscnn_ray.commands.map import map_images
from pscnn_ray.commands.train import train
from pscnn_ray.config import Config
from pscnn_ray.imagery.town import write_town
from pscnn_ray.runtime.console import Console


def demo(out: str, overwrite: bool, address: str | None) -> None:
    town, console = f"{out}/town", Console()
    console.say(f"Drawing a synthetic town in {town}. Its scores say nothing about real imagery.")
    if not files.exists(f"{town}/labels.csv"):
        write_town(town)
    images, run = f"{town}/images", f"{out}/run"
    config = Config.preset("demo")
    model = train(
        f"{town}/labels.csv",
        f"{town}/unlabelled",
        out=run,
        config=config,
        overwrite=overwrite,
        address=address,
    )
    map_images(
        images, model=model, out=f"{out}/map", formats=["gpkg"], overwrite=overwrite, address=address
    )
    evaluate(
        model=model,
        images=images,
        truth=f"{town}/truth",
        out=f"{out}/scores",
        overwrite=overwrite,
        address=address,
    )
    console.say(
        f"\nResults are in {out}: open map/report.html in a browser, or map/installations.gpkg in QGIS."
        "\nNext, map your own imagery with the ready model, which needs no labels:\n"
        "  pscnn map orthophotos --out city --format gpkg"
    )
