"""From a model and imagery to masks and an inventory."""

import math
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from pscnn_ray import files
from pscnn_ray.commands.inputs import Inputs, inspect_images, warn_if_coarse, warn_of_rejected
from pscnn_ray.config import Precision
from pscnn_ray.imagery.grid import LON_LAT
from pscnn_ray.imagery.options import ImageOptions
from pscnn_ray.imagery.paths import find_images, output_names
from pscnn_ray.imagery.source import Source
from pscnn_ray.mapping.find import Job, map_parts, plan, thumbnail_resolution
from pscnn_ray.mapping.join import Merger, merge_pieces
from pscnn_ray.mapping.masks import write_masks
from pscnn_ray.mapping.options import MapOptions
from pscnn_ray.report.map import write_map_report
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.runtime.console import counted
from pscnn_ray.store.inventory import write_inventory
from pscnn_ray.store.model import Model, load_model
from pscnn_ray.store.output import claim, digest, read_versioned, write_versioned
from pscnn_ray.store.parts import Part, Work
from pscnn_ray.store.tables import Row

PIXELS_WITHOUT_RAY = 2**23
"""Fewer are mapped before Ray would have started."""
_TABLES = ("installations", "installations_in_pixels")
ENTRIES = (
    "summary.json",
    "report.html",
    "work",
    "masks",
    "probabilities",
    *(f"{table}.{suffix}" for table in _TABLES for suffix in ("parquet", "gpkg", "geojson")),
)


def map_images(
    images: files.PathLike | Iterable[files.PathLike],
    *,
    model: files.PathLike | Model,
    out: files.PathLike,
    gsd: float | None = None,
    crs: str | None = None,
    bands: tuple[int, int, int] | None = None,
    white: float | None = None,
    formats: Iterable[str] = (),
    kwp_per_m2: float = MapOptions().kwp_per_m2,
    tilt: float = MapOptions().tilt,
    precision: Precision = "auto",
    probabilities: bool = False,
    strict: bool = False,
    overwrite: bool = False,
    address: str | None = None,
) -> dict[str, Any]:
    """Map imagery, and return what `summary.json` holds. The same call again resumes.

    The arguments are those of `pscnn map`. Bad input raises `InputError`.
    """
    reading = ImageOptions(gsd=gsd, crs=crs, bands=bands, white=white)
    options = MapOptions(
        formats=tuple(sorted(set(formats))),  # type: ignore[arg-type]
        kwp_per_m2=kwp_per_m2,
        tilt=tilt,
        precision=precision,
        probabilities=probabilities,
    )
    paths, out = files.resolve_all(images), files.resolve(out)
    model = model if isinstance(model, Model) else load_model(model)
    with Cluster(address, out, [model.folder, *paths]) as cluster:
        survey = survey_images(cluster, paths, reading, model, strict)
        recipe = {"command": "map", "options": options.model_dump(), **survey.recipe(model)}
        with claim(out, recipe, ENTRIES, [model.folder, *survey.stamps], overwrite):
            summary = make_map(cluster, survey, model, options, out, strict)
        left_out = f"; {counted(summary['rejected'], 'file')} rejected" if summary["rejected"] else ""
        cluster.console.say(
            f"Mapped {counted(summary['inputs'] - summary['rejected'], 'file')} into {out}: "
            f"{counted(summary['installations'], 'installation')}, {summary['area_m2']:,.0f} m², "
            f"{summary['capacity_kwp']:,.0f} kWp{left_out}"
        )
    return summary


@dataclass(frozen=True)
class Survey:
    stamps: dict[str, str]
    inputs: Inputs

    @property
    def names(self) -> dict[Source, str]:
        """What each source's outputs are called."""
        names = dict(zip(self.stamps, output_names(list(self.stamps)), strict=True))
        return {source: names[source.path] for source in self.inputs.sources}

    def recipe(self, model: Model) -> dict[str, str]:
        return {
            "model": digest([model.card]),
            "imagery": digest([*self.stamps.items(), *self.inputs.sources]),
        }


def survey_images(
    cluster: Cluster, paths: Sequence[str], reading: ImageOptions, model: Model, strict: bool
) -> Survey:
    stamps = find_images(paths)
    inputs = inspect_images(cluster, list(stamps), reading, model.card.training_gsd)
    inputs.require_readable(strict)
    if unplaced := sum(source.grid.crs is None for source in inputs.sources):
        assumed = (
            f", and a pixel is taken as {model.card.training_gsd:g} m, as in training (or give --gsd)"
        )
        cluster.console.warn(
            f"{counted(unplaced, 'file')} with no georeference: outlines are in pixel coordinates"
            + ("" if reading.gsd else assumed)
        )
    warn_if_coarse(
        cluster.console, inputs.sources, max(model.card.training_gsd, model.card.resolution_m)
    )
    return Survey(stamps, inputs)


def make_map(
    cluster: Cluster, survey: Survey, model: Model, options: MapOptions, out: str, strict: bool
) -> dict[str, Any]:
    work = Work(f"{out}/work")
    if not files.exists(f"{out}/summary.json"):
        _make_map(
            cluster,
            survey,
            Job(model, options, work, thumbnail_resolution(survey.inputs.sources)),
            out,
            strict,
        )
    files.remove(work.folder)
    summary = read_versioned(f"{out}/summary.json")
    rejected = {entry["source"]: entry["reason"] for entry in summary["rejected_files"]}
    Inputs(survey.inputs.sources, rejected).require_readable(strict)
    warn_of_rejected(cluster.console, rejected)
    return summary


def _make_map(cluster: Cluster, survey: Survey, job: Job, out: str, strict: bool) -> None:
    parts = plan(survey.inputs.sources, job.model.card.resolution_m)
    if cluster.address or sum(b.window.area for part in parts for b in part.blocks) > PIXELS_WITHOUT_RAY:
        cluster.start()
    mapped = map_parts(cluster, job, parts)

    # A file with one unreadable window is left out whole: its gap would read as "no panels".
    names = {source: name for source, name in survey.names.items() if source.path not in mapped.rejected}
    inputs = Inputs(list(names), survey.inputs.rejected | mapped.rejected)
    inputs.require_readable(strict)
    systems = {source.grid.crs for source in names if source.grid.crs}
    crs = LON_LAT if len(systems) > 1 else next(iter(systems), None)

    merge_pieces(cluster, Merger(job.work, inputs.sources, parts, job.model.card, crs), parts)
    facts = {
        "inputs": len(survey.stamps),
        "rejected": len(inputs.rejected),
        "rejected_files": [
            {"source": path, "reason": why} for path, why in sorted(inputs.rejected.items())
        ],
        "imagery_km2": sum(mapped.ground_m2[source.path] for source in names) / 1e6,
        "crs": crs,
        "kwp_per_m2": job.options.kwp_per_m2,
        "tilt_degrees": job.options.tilt,
        "precision": ", ".join(sorted(mapped.precisions)),
        "synthetic": any(source.synthetic for source in names),
        "warnings": list(cluster.console.warnings),
    }

    def describe() -> dict[str, Any]:
        summary = _write_tables(job, parts, inputs.sources, crs, out) | facts
        write_map_report(f"{out}/report.html", summary, job.work, parts, names)
        return summary

    with ThreadPoolExecutor(1) as meanwhile:  # One large file's mask keeps only one core busy.
        summary = meanwhile.submit(describe)
        write_masks(cluster, job.work, names, parts, out, job.options.probabilities)
    write_versioned(f"{out}/summary.json", summary.result())  # Last: it says that the map is whole.


def _write_tables(
    job: Job, parts: Sequence[Part], sources: Sequence[Source], crs: str | None, out: str
) -> dict[str, Any]:
    """A table has one coordinate system, so among georeferenced files the others get their own."""
    kwp_per_ground_m2 = job.options.kwp_per_m2 / math.cos(math.radians(job.options.tilt))
    apart = {source.path for source in sources if crs and not source.grid.crs}

    def write(table: str, crs: str | None, wanted: bool) -> dict[str, Any]:
        totals = {"installations": 0, "area_m2": 0.0, "capacity_kwp": 0.0}

        def rows() -> Iterator[Row]:
            for row in (row for part in parts for row in job.work.read("installations", part.number)):
                if (row["source"] in apart) == wanted:
                    row["capacity_kwp"] = row["area_m2"] * kwp_per_ground_m2
                    for key in totals:
                        totals[key] += row.get(key, 1)
                    yield row

        write_inventory(f"{out}/{table}", rows(), crs, job.options.formats)
        return totals

    return write(_TABLES[0], crs, False) | (
        {"in_pixels": write(_TABLES[1], None, True)} if apart else {}
    )
