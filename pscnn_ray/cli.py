"""Each command turns its arguments into one call. Nothing heavy is imported until they are good."""

import io
import json
import logging
import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import pscnn_ray
from pscnn_ray import InputError, files
from pscnn_ray.commands.settings import parse_setting, read_settings
from pscnn_ray.config import Config, Device, Precision, describe
from pscnn_ray.errors import explained
from pscnn_ray.mapping.options import MapOptions

app = typer.Typer(
    help="Map solar panels in aerial imagery from yes/no tile labels. Every path may be local or s3://.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)

# Typer exits with this after Ctrl-C.
INTERRUPTED = 130
_PATH = "An image, a folder, a glob or a list of them in a .txt file."
Out = Annotated[str, Option(metavar="DIR", help="Where results go. The same command again resumes.")]
ModelPath = Annotated[
    str, Option("--model", metavar="RUN", help="A run, its model folder, or the ready model.")
]
Images = Annotated[list[str], Option(metavar="PATH", help=_PATH)]
Truth = Annotated[
    str, Option(metavar="PATH", help="Masks named like the images, or a file of polygons.")
]
Gsd = Annotated[
    float | None,
    Option(metavar="M", help="Metres a pixel, for services and files with no georeference."),
]
Crs = Annotated[
    str | None, Option(metavar="EPSG:N", help="For files with a position but no coordinate system.")
]
Bands = Annotated[str | None, Option(metavar="R,G,B", help="Band numbers, such as 3,2,1.")]
White = Annotated[float | None, Option(metavar="VALUE", help="The value of white, such as 4095.")]
Arithmetic = Annotated[Precision, Option(help="auto is the fastest that agreed with float32.")]
Strict = Annotated[bool, Option("--strict", help="Stop at an image that can't be read.")]
Overwrite = Annotated[
    bool, Option("--overwrite", help="Discard the trained networks or the map that a change affects.")
]
Address = Annotated[str | None, Option(metavar="HOST:PORT", help="A Ray to join, as does RAY_ADDRESS.")]
Processor = Annotated[Device, Option(help="auto uses a GPU if torch can, and machines without one too.")]
Map = Annotated[str, Argument(metavar="DIR", help="The --out of `pscnn map` or of `pscnn changes`.")]
Formats = Annotated[
    list[str] | None,
    Option("--format", metavar="geojson|csv", help="Write this beside GeoPackage and GeoParquet."),
]
MinScore = Annotated[
    float | None, Option(metavar="P", help="Keep the candidates with this score or more.")
]
OutCrs = Annotated[str | None, Option(metavar="EPSG:N", help="The inventory's coordinate system.")]
_POWER, _TILT = "Peak power of a square metre of panel.", "The panels' degrees from the horizontal."
Preset = Annotated[str, Option(metavar="NAME", help="default, teacher, paper, paper-small or demo.")]
ConfigFile = Annotated[
    str | None, Option("--config", metavar="FILE", help="Settings in YAML, JSON or TOML.")
]
Settings = Annotated[list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change one setting.")]


def _log_details(wanted: bool) -> None:
    """Show the package's log. The handler holds on to the terminal, as Ray's output goes to a file."""
    logger = logging.getLogger("pscnn_ray")
    logger.handlers.clear()
    logger.setLevel(logging.DEBUG if wanted else logging.NOTSET)
    if wanted:
        handler = logging.StreamHandler(sys.stdout)
        handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
        logger.addHandler(handler)


Verbose = Annotated[
    bool,
    Option(
        "--verbose",
        "-v",
        callback=_log_details,
        help="Say what is read, redone and skipped, and how long it takes.",
    ),
]


def _example(command: str) -> str:
    return f"\b\nExample:\n  pscnn {command}"


def _version(wanted: bool) -> None:
    if wanted:
        print(f"pscnn-ray {pscnn_ray.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Show it.")
    ] = False,
) -> None:
    pass


@app.command(epilog=_example("demo --out pscnn-demo"))
def demo(
    out: Out = "pscnn-demo",
    overwrite: Overwrite = False,
    address: Address = None,
    device: Processor = "auto",
    verbose: Verbose = False,
) -> None:
    """Train, map and score on a synthetic town."""
    from pscnn_ray.commands.demo import demo

    demo(_lasting(out), overwrite, address, device)


@app.command(epilog=_example("train --labels labels.csv --unlabelled orthophotos --out run"))
def train(
    labels: Annotated[
        list[str],
        Option(
            metavar="PATH",
            help="Reviewed maps, tables of tiles or masks, folders of tiles, points or outlines.",
        ),
    ],
    out: Out,
    unlabelled: Annotated[list[str] | None, Option(metavar="PATH", help=_PATH)] = None,
    empty: Annotated[
        list[str] | None, Option(metavar="PATH", help="Imagery that you know has no panels.")
    ] = None,
    start: Annotated[
        str | None, Option("--from", metavar="RUN|ready|scratch", help="The model to start from.")
    ] = None,
    preset: Preset = "default",
    config: ConfigFile = None,
    settings: Settings = None,
    gsd: Gsd = None,
    crs: Crs = None,
    bands: Bands = None,
    white: White = None,
    strict: Strict = False,
    overwrite: Overwrite = False,
    address: Address = None,
    device: Processor = "auto",
    verbose: Verbose = False,
) -> None:
    """Train a model from tiles marked "panels" or "none"."""
    settings = [*(settings or ()), *[f"start={json.dumps(start)}"] * bool(start)]
    chosen, numbers = _config(preset, config, settings), _bands(bands)
    pscnn_ray.train(
        labels, unlabelled or (), out=_lasting(out), config=chosen, empty=empty or (), gsd=gsd, crs=crs,
        bands=numbers, white=white, strict=strict, overwrite=overwrite, address=address,
        device=device,
    )  # fmt: skip


@app.command("map", epilog=_example("map orthophotos --out city"))
def map_images(
    images: Annotated[
        list[str], Argument(metavar="PATH...", help=f"{_PATH} Or a WMS, WMTS or XYZ address.")
    ],
    out: Out,
    model: ModelPath = "ready",
    within: Annotated[
        str | None, Option(metavar="VECTOR", help="Map only the ground inside these polygons.")
    ] = None,
    formats: Formats = None,
    out_crs: OutCrs = None,
    min_score: MinScore = None,
    kwp_per_m2: Annotated[float, Option(help=_POWER)] = MapOptions().kwp_per_m2,
    tilt: Annotated[float, Option(help=_TILT)] = MapOptions().tilt,
    precision: Arithmetic = "auto",
    probabilities: Annotated[
        bool, Option("--probabilities", help="Write probability rasters too.")
    ] = False,
    gsd: Gsd = None,
    crs: Crs = None,
    bands: Bands = None,
    white: White = None,
    strict: Strict = False,
    overwrite: Overwrite = False,
    address: Address = None,
    device: Processor = "auto",
    verbose: Verbose = False,
) -> None:
    """Turn imagery into masks and an inventory of installations."""
    pscnn_ray.map_images(
        images, model=model, out=_lasting(out), within=within, formats=_formats(formats),
        out_crs=out_crs, min_score=min_score, kwp_per_m2=kwp_per_m2, tilt=tilt,
        precision=precision, probabilities=probabilities, gsd=gsd, crs=crs, bands=_bands(bands),
        white=white, strict=strict, overwrite=overwrite, address=address,
        device=device,
    )  # fmt: skip


@app.command(epilog=_example("review city"))
def review(
    folder: Map,
    port: Annotated[int, Option(metavar="N", help="0 is any that is free.")] = 0,
    no_browser: Annotated[bool, Option("--no-browser", help="Only print the link.")] = False,
    verbose: Verbose = False,
) -> None:
    """Correct a map for a total with a margin of error, or confirm changes."""
    pscnn_ray.serve_review(folder, port=port, browser=not no_browser)


@app.command(epilog=_example("totals city --by districts.gpkg"))
def totals(
    folder: Map,
    by: Annotated[
        str | None, Option(metavar="VECTOR", help="Districts. FILE:LAYER names a layer.")
    ] = None,
    buildings: Annotated[str | None, Option(metavar="VECTOR", help="Footprints of buildings.")] = None,
    register: Annotated[
        str | None,
        Option(metavar="FILE", help="Known systems: a register's export, a table, points or outlines."),
    ] = None,
    power: Annotated[
        str | None,
        Option(metavar="COLUMN", help="The register's column of power. COLUMN:MW gives its unit."),
    ] = None,
    where: Annotated[
        str | None,
        Option(metavar="EXPRESSION", help="The register's rows that count, as a filter in QGIS."),
    ] = None,
    flown: Annotated[
        str | None, Option(metavar="DATE", help="The flight's date, or for changes both: EARLIER,LATER.")
    ] = None,
    title: Annotated[str | None, Option(metavar="TEXT", help="The title of summary.pdf.")] = None,
    kwh_per_kwp: Annotated[
        float | None,
        Option(metavar="X", help="The yearly yield. Look it up in PVGIS or the Global Solar Atlas."),
    ] = None,
    min_score: MinScore = None,
    kwp_per_m2: Annotated[float | None, Option(help=_POWER)] = None,
    tilt: Annotated[float | None, Option(help=_TILT)] = None,
    formats: Formats = None,
    out_crs: OutCrs = None,
    crs: Crs = None,
    verbose: Verbose = False,
) -> None:
    """Sum a map by district or building, set it against a register, and write one page."""
    pscnn_ray.totals(
        folder, by=by, buildings=buildings, register=register, min_score=min_score,
        kwp_per_m2=kwp_per_m2, tilt=tilt, formats=_formats(formats), out_crs=out_crs, crs=crs,
        power=power, where=where, flown=flown, title=title, kwh_per_kwp=kwh_per_kwp,
    )  # fmt: skip


@app.command(epilog=_example("changes city-2023 city-2025 --out built"))
def changes(
    earlier: Annotated[str, Argument(metavar="EARLIER_DIR", help="The earlier survey's map.")],
    later: Annotated[str, Argument(metavar="LATER_DIR", help="The later survey's map.")],
    out: Out,
    verbose: Verbose = False,
) -> None:
    """Find what was built, extended and removed between two maps."""
    pscnn_ray.changes(earlier, later, out=_lasting(out))


@app.command(
    epilog=_example("evaluate --model run --images test/images --truth test/masks --out scores")
)
def evaluate(
    images: Images,
    truth: Truth,
    out: Out,
    model: ModelPath = "ready",
    precision: Arithmetic = "auto",
    gsd: Gsd = None,
    crs: Crs = None,
    bands: Bands = None,
    white: White = None,
    strict: Strict = False,
    overwrite: Overwrite = False,
    address: Address = None,
    device: Processor = "auto",
    verbose: Verbose = False,
) -> None:
    """Score a model against true masks or polygons."""
    pscnn_ray.evaluate(
        model=model, images=images, truth=truth, out=_lasting(out), precision=precision, gsd=gsd,
        crs=crs, bands=_bands(bands), white=white, strict=strict, overwrite=overwrite, address=address,
        device=device,
    )  # fmt: skip


@app.command(epilog=_example("compare --run run --images test/images --truth test/masks --out table"))
def compare(
    run: Annotated[str, Option("--run", metavar="RUN", help="The --out of `pscnn train`.")],
    images: Images,
    truth: Truth,
    out: Out,
    gsd: Gsd = None,
    crs: Crs = None,
    bands: Bands = None,
    white: White = None,
    strict: Strict = False,
    overwrite: Overwrite = False,
    address: Address = None,
    device: Processor = "auto",
    verbose: Verbose = False,
) -> None:
    """Rebuild the paper's Table 1: a run beside the baselines."""
    pscnn_ray.compare(
        run=run, images=images, truth=truth, out=_lasting(out), gsd=gsd, crs=crs, bands=_bands(bands),
        white=white, strict=strict, overwrite=overwrite, address=address,
        device=device,
    )  # fmt: skip


@app.command("settings", epilog=_example("settings --preset paper > paper.yaml"))
def show_settings(
    preset: Preset = "default", config: ConfigFile = None, settings: Settings = None
) -> None:
    """Print every setting of `train`, as a file for --config."""
    previous = ""
    for key, value, meaning in describe(_config(preset, config, settings)):
        section = key.rpartition(".")[0]
        if section != previous:
            print(f"\n## {section}: {Config.model_fields[section].description}")
        previous = section
        print(f"# {meaning}\n{key}: {json.dumps(value)}")


def _config(preset: str, path: str | None, settings: list[str] | None) -> Config:
    saved = read_settings(files.resolve(path)) if path else {}
    changes = dict(map(parse_setting, settings or ()))
    try:
        return Config.preset(preset, saved | changes)
    except InputError as error:
        from_file = any(key in str(error) for key in saved.keys() - changes.keys())
        raise InputError(f"{path}: {error}" if from_file else str(error)) from None


def _formats(given: list[str] | None) -> list[str]:
    return [name.strip().lower() for entry in given or () for name in entry.split(",")]


def _bands(text: str | None) -> tuple[int, int, int] | None:
    if text is None:
        return None
    try:
        red, green, blue = map(int, text.split(","))
    except ValueError:
        raise InputError(f'--bands "{text}": give three numbers, such as 3,2,1') from None
    return red, green, blue


def _lasting(out: str) -> str:
    """Move a relative path under the home folder if this is a Ray job, whose folder is temporary."""
    path, here = files.resolve(out), os.getcwd()
    if "/runtime_resources/working_dir_files/" not in path:
        return path
    moved = files.resolve(
        Path.home() / "pscnn-results" / files.slashed(os.path.relpath(path, here)).replace("../", "")
    )
    print(f"A job's own folder is temporary, so results go to {moved} on the head", flush=True)
    return moved


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line. An error that the user can mend is one line, and exits with 2."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # A log in ASCII can't hold m², and must not end a run.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # Unwind, so that our Ray ends too.
    try:
        app(arguments, prog_name="pscnn")
    except SystemExit as ending:
        if ending.code == INTERRUPTED:
            print("Stopped. The same command resumes.", file=sys.stderr)
        raise
    except Exception as error:
        if (fault := explained(error)) is None:
            raise
        then = "" if isinstance(fault, InputError) else ". Then the same command resumes"
        print(f"Error: {files.printable(str(fault))}{then}", file=sys.stderr)
        sys.exit(2)
