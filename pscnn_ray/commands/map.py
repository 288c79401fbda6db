"""`pscnn map` turns imagery into masks and an inventory."""

from collections.abc import Iterable, Sequence
from typing import Any

from rasterio.windows import union

from pscnn_ray import files
from pscnn_ray.commands.inputs import open_images, warn_if_coarse
from pscnn_ray.commands.within import fetched, survey_within
from pscnn_ray.config import Device, Precision, device_for
from pscnn_ray.errors import InputError, counted
from pscnn_ray.imagery.options import ImageOptions
from pscnn_ray.imagery.overlaps import differing_overlaps
from pscnn_ray.imagery.paths import find_images, no_image_in
from pscnn_ray.imagery.survey import Survey, require_readable
from pscnn_ray.imagery.tiles import Tile
from pscnn_ray.inventory.edits import changed_geopackages, take_edits
from pscnn_ray.inventory.finished import FinishedMap
from pscnn_ray.inventory.log import Log
from pscnn_ray.inventory.results import WriteReport, depend_on_corrections, write_results
from pscnn_ray.inventory.stages import map_stages
from pscnn_ray.inventory.tables import require_place_for
from pscnn_ray.mapping.blocks import pixels_in, plan
from pscnn_ray.mapping.coverage import facts_of
from pscnn_ray.mapping.find import find_outlines, read_block
from pscnn_ray.mapping.join import Joiner, join_pieces
from pscnn_ray.mapping.model import Model, load_model
from pscnn_ray.mapping.options import MapOptions
from pscnn_ray.mapping.stages import names_of
from pscnn_ray.report.map import write_map_report
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.runtime.console import Console
from pscnn_ray.services.address import Address
from pscnn_ray.store.about import About, MappedFile
from pscnn_ray.store.lock import locked
from pscnn_ray.store.migrations.folders import FormerRecipe
from pscnn_ray.store.migrations.maps import has_candidates
from pscnn_ray.store.model import ENCODER, READY, files_of
from pscnn_ray.store.output import Output
from pscnn_ray.store.parts import Parts
from pscnn_ray.store.tables import window_of
from pscnn_ray.store.versions import read_versioned, write_versioned

# Joining and drawing the masks of more would take one process minutes.
MOST_PIXELS_WITHOUT_RAY = 2**32


def map_images(
    images: files.PathLike | Iterable[files.PathLike],
    *,
    model: files.PathLike | Model = READY,
    out: files.PathLike,
    within: files.PathLike | None = None,
    gsd: float | None = None,
    crs: str | None = None,
    bands: tuple[int, int, int] | None = None,
    white: float | None = None,
    formats: Iterable[str] = (),
    kwp_per_m2: float = MapOptions().kwp_per_m2,
    tilt: float = MapOptions().tilt,
    min_score: float | None = None,
    out_crs: str | None = None,
    precision: Precision = "auto",
    probabilities: bool = False,
    strict: bool = False,
    overwrite: bool = False,
    address: str | None = None,
    device: Device = "auto",
) -> dict[str, Any]:
    """Map imagery. The same call again resumes.

    Args:
        images: An image, a folder, a glob, a `.txt` list or a service's address, or a list of those.
        model: A model, its folder, or the run that holds it. By default it is the ready model.
        out: The folder for the results.
        within: A vector file of polygons. Only the ground inside them is mapped.
        gsd: The side of a pixel in metres, for files with no georeference.
        crs: The coordinate system of files that have a position but don't name one.
        bands: The numbers of the red, green and blue bands, counted from 1.
        white: The value of white, in imagery on an unusual scale.
        formats: Further copies of the inventory: "geojson" and "csv".
        kwp_per_m2: The peak power of a square metre of panel.
        tilt: The panels' degrees from the horizontal.
        min_score: The lowest score of a candidate that counts, in place of the model's.
        out_crs: The inventory's coordinate system, in place of the imagery's.
        precision: The networks' arithmetic. "auto" is the fastest that agreed with float32.
        probabilities: Whether to write each pixel's probability beside the masks.
        strict: Whether an image that can't be read is an error. Otherwise it is left out.
        overwrite: Whether results that took long to make may be discarded, if they are out of date.
        address: The `host:port` of a Ray to join.
        device: "cpu" or "gpu" insists on one. "auto" uses a GPU if torch can.

    Returns:
        What `summary.json` holds.
    """
    reading = ImageOptions(gsd=gsd, crs=crs, bands=bands, white=white)
    options = MapOptions(
        formats=tuple(sorted(set(formats))),  # type: ignore[arg-type]
        kwp_per_m2=kwp_per_m2,
        tilt=tilt,
        min_score=min_score,
        out_crs=out_crs,
        precision=precision,
        probabilities=probabilities,
    )
    addresses = {path: own for path in files.listed(images) if (own := Address.of(path))}
    paths = files.resolve_all(path for path in files.listed(images) if path not in addresses)
    out, boundary = files.resolve(out), files.resolve(within) if within else None
    model = model if isinstance(model, Model) else load_model(model)
    device = device_for(device, precision)
    with Cluster(address, out, [*model.files, *paths], device) as cluster:
        copies = [
            fetched(cluster.console, own, boundary, reading, out, overwrite)
            for own in addresses.values()
        ]
        only_services = all(copies) and not paths
        paths += [
            copy or files.resolve(text, on_the_web=True)
            for text, copy in zip(addresses, copies, strict=True)
        ]
        if only_services:  # Both flags have been used, and describe no file.
            reading = reading.model_copy(update={"gsd": None, "crs": None})
        survey = survey_images(cluster, paths, reading, model, strict)
        if boundary:
            survey = survey_within(cluster.console, survey, boundary, reading.crs)
        _require_one_view_of_the_ground(survey)
        require_place_for(options, survey.sources)
        stages = map_stages(survey, model, options, report=True)
        output = Output(
            out,
            "map",
            stages,
            [*model.files, *paths, *survey.files, *filter(None, [boundary])],
            cluster.console.say,
        )
        with locked(out):
            _take_corrections(cluster.console, Parts(out))
            output.open(overwrite, FormerRecipe.of_map("map", survey, model.path("model.json")))
            summary = make_map(cluster, output, survey, model, options, strict, report=write_map_report)
        left_out = f"; {counted(summary['rejected'], 'file')} rejected" if summary["rejected"] else ""
        cluster.console.say(
            f"Mapped {counted(summary['inputs'] - summary['rejected'], 'file')} into {out}: "
            f"{counted(summary['installations'], 'installation')}, {summary['area_m2']:,.0f} m², "
            f"{summary['capacity_kwp']:,.0f} kWp{left_out}"
        )
        for caution in summary.get("cautions", ()):
            cluster.console.warn(caution)
    return summary


def _take_corrections(console: Console, stored: Parts) -> None:
    """Take in edits while their imagery is still the map's. An unreadable log stops all work."""
    Log(stored.out).read()
    if files.exists(stored.about) and has_candidates(stored):
        take_edits(stored, About.read(stored), console)


def make_map(
    cluster: Cluster,
    output: Output,
    survey: Survey,
    model: Model,
    options: MapOptions,
    strict: bool,
    subfolder: str = "",
    report: WriteReport | None = None,
) -> dict[str, Any]:
    """Do those of `map_stages` that the results need, and return the summary."""
    stored = Parts(f"{output.folder}/{subfolder}".rstrip("/"))
    networks, outlines, join, about, masks, tables = (
        subfolder + name for name in ("networks", "outlines", "join", "about", "masks", "tables")
    )
    if output.done(join) and _can_now_be_read(survey, model, stored):
        output.outdate([outlines, join, about, masks, tables])

    if report:
        if changed_geopackages(stored.out) and not output.done(join):
            output.outdate([tables])
        depend_on_corrections(output)
    if not output.done(masks) or not (output.done(tables) or output.done(join)):
        parts = plan(survey, model.card.resolution_m)
        cluster.start_if_asked()
        if not output.done(outlines):
            if model.card.features == "dinov2":
                with cluster.console.bar("Fetching DINOv2"):  # Here, before every worker would.
                    model.encoder(files_of(ENCODER)[1])
            with output.making(networks), output.making(outlines):
                find_outlines(cluster, model, options, stored, parts, survey.boundary)
        if pixels_in(parts) > MOST_PIXELS_WITHOUT_RAY:
            cluster.start()
        facts = facts_of(survey, stored, parts)
        sources = [source for source in survey.sources if source.path not in facts["rejected"]]
        if not output.done(join):
            with output.making(join):
                join_pieces(
                    cluster, Joiner(stored, sources, parts, model, facts["crs"], survey.boundary), parts
                )
                write_versioned(stored.facts, facts)
        require_readable(facts["rejected"], strict or not sources)
    if output.done(join) and not output.done(about):
        with output.making(about):
            _about(cluster.console, survey, model, stored).write(stored)

    if output.done(about):
        summary = write_results(cluster, output, FinishedMap(stored, output.plan), options, report)
    else:  # The results are up to date, and the user has deleted the parts that they were made from.
        summary = read_versioned(f"{stored.out}/summary.json")
    rejected = {entry["source"]: entry["reason"] for entry in summary["rejected_files"]}
    require_readable(rejected, strict)
    cluster.console.warn_of_rejected(rejected)
    return summary


def _can_now_be_read(survey: Survey, model: Model, stored: Parts) -> bool:
    """Say whether a block that failed does so no longer. To GDAL, a failing disk is a broken file."""
    failed = (
        Tile(survey.readable[row["source"]].source, window_of(row))
        for row in read_versioned(stored.facts)["failed"]
    )
    return any(
        not isinstance(read_block(block, model.card.resolution_m), InputError) for block in failed
    )


def _about(console: Console, survey: Survey, model: Model, stored: Parts) -> About:
    facts, names = read_versioned(stored.facts), names_of(survey)
    if blank := facts["blank"]:
        console.warn(f"{blank[0]} is blank, so it covers no ground ({counted(len(blank), 'such file')})")
    mapped = [
        MappedFile(
            source=seen.source,
            name=names[path],
            stamps={path: survey.stamps[path]} | seen.drawn_from,
            extent=union(*seen.covered or [seen.source.grid.window]).flatten(),
        )
        for path, seen in survey.readable.items()
        if path not in facts["rejected"]
    ]
    return About(
        files=mapped,
        rejected=survey.rejected | facts["rejected"],
        inputs=len(survey.stamps),
        white=survey.white,
        warnings=console.warnings,
        model=model.folder,
        model_checksum=model.checksum,
        min_confidence=model.card.min_confidence,
        min_score=model.card.min_score,
        **{key: facts[key] for key in ("imagery_km2", "crs", "precision")},
    )


def survey_images(
    cluster: Cluster, paths: Sequence[str], reading: ImageOptions, model: Model, strict: bool
) -> Survey:
    """Open the imagery that a model is to map, and warn of what may spoil the result."""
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
