"""`pscnn map`: from a model and imagery to masks and an inventory."""

from collections.abc import Iterable, Sequence
from typing import Any

from pscnn_ray import files
from pscnn_ray.commands.inputs import open_images, warn_if_coarse
from pscnn_ray.config import Precision
from pscnn_ray.errors import InputError, counted
from pscnn_ray.imagery.options import ImageOptions
from pscnn_ray.imagery.overlaps import differing_overlaps
from pscnn_ray.imagery.paths import find_images, no_image_in
from pscnn_ray.imagery.survey import Survey, require_readable
from pscnn_ray.imagery.tiles import Tile
from pscnn_ray.mapping.blocks import pixels_in, plan
from pscnn_ray.mapping.coverage import facts_of
from pscnn_ray.mapping.find import STORED_PIXELS_WITHOUT_RAY, find_outlines, read_block
from pscnn_ray.mapping.join import Joiner, join_pieces
from pscnn_ray.mapping.masks import write_masks
from pscnn_ray.mapping.model import Model, load_model
from pscnn_ray.mapping.options import MapOptions
from pscnn_ray.mapping.stages import map_stages, names_of
from pscnn_ray.mapping.totals import write_tables
from pscnn_ray.report.map import write_map_report
from pscnn_ray.report.overview import write_overview
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.store.migrations import Version1
from pscnn_ray.store.model import ENCODER, READY, files_of
from pscnn_ray.store.output import Output
from pscnn_ray.store.parts import Parts
from pscnn_ray.store.tables import window_of
from pscnn_ray.store.versions import read_versioned, write_versioned


def map_images(
    images: files.PathLike | Iterable[files.PathLike],
    *,
    model: files.PathLike | Model = READY,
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
    with Cluster(address, out, [*model.files, *paths]) as cluster:
        survey = survey_images(cluster, paths, reading, model, strict)
        _require_one_view_of_the_ground(survey)
        if "geojson" in options.formats and not any(source.grid.crs for source in survey.sources):
            raise InputError(
                f"{survey.sources[0].path}: has no georeference, and GeoJSON holds only degrees "
                "(use --format gpkg)"
            )
        stages = map_stages(survey, model, options, report=True)
        output = Output(out, "map", stages, [*model.files, *paths, *survey.files], cluster.console.say)
        with output.held(overwrite, Version1.of_map("map", survey, model.version_1)):
            summary = make_map(cluster, output, survey, model, options, strict)
        left_out = f"; {counted(summary['rejected'], 'file')} rejected" if summary["rejected"] else ""
        cluster.console.say(
            f"Mapped {counted(summary['inputs'] - summary['rejected'], 'file')} into {out}: "
            f"{counted(summary['installations'], 'installation')}, {summary['area_m2']:,.0f} m², "
            f"{summary['capacity_kwp']:,.0f} kWp{left_out}"
        )
    return summary


def make_map(
    cluster: Cluster,
    output: Output,
    survey: Survey,
    model: Model,
    options: MapOptions,
    strict: bool,
    within: str = "",
) -> dict[str, Any]:
    """Do those of `map_stages` that the results need, and return the summary."""
    stored = Parts(f"{output.folder}/{within}".rstrip("/"))
    networks, outlines, join, masks, tables = (
        within + s for s in ("networks", "outlines", "join", "masks", "tables")
    )
    if output.done(join) and _can_now_be_read(survey, model, stored):
        output.discard([outlines, join, masks, tables])

    if not output.done(masks) or not (output.done(tables) or output.done(join)):
        parts = plan(survey, model.card.resolution_m)
        if not output.done(outlines):
            if model.card.features == "dinov2":
                with cluster.console.bar("Fetching DINOv2"):  # Here, before every worker would.
                    model.encoder(files_of(ENCODER)[1])
            with output.making(networks), output.making(outlines):
                find_outlines(cluster, model, options, stored, parts)
        cluster.start_for(pixels_in(parts), STORED_PIXELS_WITHOUT_RAY)
        facts = facts_of(survey, stored, parts)
        sources = [source for source in survey.sources if source.path not in facts["rejected"]]
        if not output.done(join):
            with output.making(join):
                join_pieces(cluster, Joiner(stored, sources, parts, model, facts["crs"]), parts)
                write_overview(stored, survey, sources)
                write_versioned(stored.facts, facts)
        require_readable(facts["rejected"], strict or not sources)
        with output.making(masks):
            names = names_of(survey)
            write_masks(
                cluster, stored, {s: names[s.path] for s in sources}, parts, options.probabilities
            )

    if not output.done(tables):
        with output.making(tables), cluster.console.bar("Writing the inventory"):
            _summarise(
                cluster,
                survey,
                options,
                stored,
                report=f"{within}report.html" in output.plan[tables].files,
            )
    summary = read_versioned(f"{stored.out}/summary.json")
    rejected = {entry["source"]: entry["reason"] for entry in summary["rejected_files"]}
    require_readable(rejected, strict)
    cluster.console.warn_of_rejected(rejected)
    return summary


def _can_now_be_read(survey: Survey, model: Model, stored: Parts) -> bool:
    """Whether a block that failed does so no longer. To GDAL, a failing disk is a broken file."""
    failed = (
        Tile(survey.readable[row["source"]].source, window_of(row))
        for row in read_versioned(stored.facts)["failed"]
    )
    return any(
        not isinstance(read_block(block, model.card.resolution_m), InputError) for block in failed
    )


def _summarise(
    cluster: Cluster, survey: Survey, options: MapOptions, stored: Parts, report: bool
) -> None:
    facts = read_versioned(stored.facts)
    rejected = survey.rejected | facts["rejected"]
    sources = [source for source in survey.sources if source.path not in rejected]
    if blank := facts["blank"]:
        cluster.console.warn(
            f"{blank[0]} is blank, so it covers no ground ({counted(len(blank), 'such file')})"
        )
    summary = write_tables(stored, sources, facts["crs"], options) | {
        "inputs": len(survey.stamps),
        "rejected": len(rejected),
        "rejected_files": [{"source": path, "reason": why} for path, why in sorted(rejected.items())],
        **{key: facts[key] for key in ("imagery_km2", "crs", "precision")},
        "white": survey.white,
        "kwp_per_m2": options.kwp_per_m2,
        "tilt_degrees": options.tilt,
        "synthetic": any(source.synthetic for source in sources),
        "warnings": list(cluster.console.warnings),
    }
    if report:
        write_map_report(stored, summary, survey, sources)
    write_versioned(f"{stored.out}/summary.json", summary)  # Last: it says that the map is whole.


def survey_images(
    cluster: Cluster, paths: Sequence[str], reading: ImageOptions, model: Model, strict: bool
) -> Survey:
    console, card = cluster.console, model.card
    survey = open_images(cluster, find_images(paths), paths, reading, card.training_gsd)
    if not survey.stamps:
        raise no_image_in(paths[0] if paths else "PATH")
    require_readable(survey.rejected, strict or not survey.readable)
    if unplaced := sum(source.grid.crs is None for source in survey.sources):
        assumed = f", and a pixel is taken as {card.training_gsd:g} m, as in training (or give --gsd)"
        console.warn(
            f"{counted(unplaced, 'file')} with no georeference: outlines are in pixel coordinates"
            + ("" if reading.gsd else assumed)
        )
    for note in survey.notes:
        console.warn(note)
    warn_if_coarse(console, survey.sources, max(card.training_gsd, card.resolution_m))
    return survey


def _require_one_view_of_the_ground(survey: Survey) -> None:
    if pairs := differing_overlaps(survey.sources):
        (one, other), more = pairs[0], len(pairs) - 1
        raise InputError(
            f"{one.path} and {other.path} overlap widely and differ, as two years do"
            + (f", and so do {counted(more, 'other pair')} or more" if more else "")
            + ": a total over both is ambiguous (map each to its own --out, or choose "
            "between them with gdalbuildvrt)"
        )
