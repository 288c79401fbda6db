"""What several tests share."""

import io
import json
import socket
import subprocess
import sys
import time
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from types import SimpleNamespace

import cv2
import numpy as np
import pyarrow.parquet as pq
import rasterio
import shapely
from onnx import TensorProto, helper
from rasterio.transform import Affine

from pscnn_ray.cli import main

ROOT = Path(__file__).parents[1]
UTM = "EPSG:25832"
NORTH_UP = Affine(0.3, 0, 500_000, 0, -0.3, 5_400_000)
"""On the zone's central meridian, where a grid metre is 1 / 0.9996 ground metres."""
PIXEL_M2 = (0.3 / 0.9996) ** 2
GROUND, BLUE = (150, 140, 90), (30, 50, 210)


def settings(**changes):
    return [
        word for key, value in changes.items() for word in ("--set", f"{key.replace('__', '.')}={value}")
    ]


BRIEF = [
    "--preset",
    "demo",
    *settings(classifier__epochs=8, mapper__steps_per_epoch=25, screen__steps=150),
]
MINIMAL = [
    "--preset",
    "demo",
    *settings(classifier__epochs=2, mapper__steps_per_epoch=3, mapper__warmup_epochs=1, screen__steps=2),
]


def command(*arguments):
    return [sys.executable, "-m", "pscnn_ray", *map(str, arguments)]


def pscnn(*arguments, code=0):
    """The command line, in this process."""
    result = SimpleNamespace(returncode=0)
    with redirect_stdout(io.StringIO()) as stdout, redirect_stderr(io.StringIO()) as stderr:
        try:
            main(list(map(str, arguments)))
        except SystemExit as ending:
            result.returncode = ending.code
    result.stdout, result.stderr = stdout.getvalue(), stderr.getvalue()
    assert code in (None, result.returncode), result.stdout + result.stderr
    return result


def pscnn_apart(*arguments, code=0, timeout=900, **options):
    """In a process of its own, with a Ray of its own."""
    result = subprocess.run(
        command(*arguments), capture_output=True, text=True, timeout=timeout, **options
    )
    assert result.returncode == code, result.stdout + result.stderr
    assert "Traceback" not in result.stderr
    return result


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def snapshot(folder, pattern="**/*"):
    """It changes when any file is written, even with the same bytes."""
    files = (path for path in Path(folder).glob(pattern) if path.is_file() and path.name != ".lock")
    return {
        str(path.relative_to(folder)): (path.stat().st_ino, path.stat().st_mtime_ns) for path in files
    }


def edit_json(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def wait_for(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return value


def colour_model(folder, **changes):
    """A real model folder whose network calls a pixel a panel if it is bluer than it is red.

    Its right answer is known exactly, so any error in a map is the mapping's own.
    """
    graph = helper.make_graph(
        [
            helper.make_node("Cast", ["tiles"], ["floats"], to=TensorProto.FLOAT),
            helper.make_node("MatMul", ["floats", "weights"], ["blueness"]),
            helper.make_node("Add", ["blueness", "bias"], ["logits"]),
        ],
        "colour",
        [helper.make_tensor_value_info("tiles", TensorProto.UINT8, ["n", "h", "w", 3])],
        [helper.make_tensor_value_info("logits", TensorProto.FLOAT, ["n", "h", "w"])],
        [
            helper.make_tensor("weights", TensorProto.FLOAT, [3], [-0.2, 0, 0.2]),
            helper.make_tensor("bias", TensorProto.FLOAT, [], [-12]),
        ],
    )
    network = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
    folder.mkdir(exist_ok=True)
    (folder / "mapper.int8.onnx").write_bytes(network.SerializeToString())
    fields = {
        "resolution_m": 0.15,
        "training_gsd": 0.3,
        "threshold": 0.5,
        "min_confidence": 0.85,
        "precisions": ["int8"],
        "checksums": {},
    } | changes
    card = {
        "format_version": 2,
        "architecture": "encoder",
        "backbone": "tiny",
        "width": 16,
    }
    (folder / "model.json").write_text(json.dumps(card | fields))
    return folder


def scene(height=96, width=128, boxes=((10, 20, 12, 30), (60, 90, 20, 10))):
    """Pixels and their true mask. A box is a top, a left, a height and a width."""
    mask = np.zeros((height, width), bool)
    for top, left, rows, columns in boxes:
        mask[top : top + rows, left : left + columns] = True
    return painted(mask), mask


def painted(mask):
    return np.where(mask[..., None], np.uint8(BLUE), np.uint8(GROUND))


def save(path, image, transform=NORTH_UP, crs=UTM, driver="GTiff", prepare=None, **options):
    bands = np.atleast_3d(image).transpose(2, 0, 1)
    count, height, width = bands.shape
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(
        path, "w", driver, width, height, count, crs, transform, bands.dtype, **options
    ) as file:
        file.write(bands)
        if prepare:
            prepare(file)
    return str(path)


def vrt(path, sources, width, height):
    """Each source is a name beside it, and the (column, row, width, height) that it fills."""

    def band(number):
        return "".join(
            f'<SimpleSource><SourceFilename relativeToVRT="1">{name}</SourceFilename>'
            f'<SourceBand>{number}</SourceBand><SrcRect xOff="0" yOff="0" xSize="{w}" ySize="{h}"/>'
            f'<DstRect xOff="{x}" yOff="{y}" xSize="{w}" ySize="{h}"/></SimpleSource>'
            for name, (x, y, w, h) in sources
        )

    bands = "".join(
        f'<VRTRasterBand dataType="Byte" band="{n}">{band(n)}</VRTRasterBand>' for n in (1, 2, 3)
    )
    place = f"<SRS>{UTM}</SRS><GeoTransform>{','.join(map(str, NORTH_UP.to_gdal()))}</GeoTransform>"
    path.write_text(
        f'<VRTDataset rasterXSize="{width}" rasterYSize="{height}">{place}{bands}</VRTDataset>'
    )
    return path


def load(path):
    with rasterio.open(path) as file:
        return file.read(1)


def rows(path, *leave_out):
    table = pq.read_table(path)
    return table.drop_columns(list(leave_out)).to_pylist()


def survey_of(*paths, **options):
    from pscnn_ray.imagery.inspection import inspect
    from pscnn_ray.imagery.options import ImageOptions
    from pscnn_ray.imagery.survey import Survey

    found = {str(path): inspect(str(path), ImageOptions(**options)) for path in paths}
    return Survey.of(dict.fromkeys(found, ""), found)


def source_of(path, **options):
    (source,) = survey_of(path, **options).sources
    return source


def street(seed=0, columns=10, rows=6):
    """Textured ground with arrays, and pools that `colour_model` takes for arrays.

    Returns the pixels, and for each find its box and whether it is real.
    """
    rng = np.random.default_rng(seed)
    shade = cv2.GaussianBlur(rng.normal(0, 90, (64 * rows, 64 * columns)), (0, 0), 2)
    pixels, finds = (GROUND + shade[..., None]).clip(8, 245).astype(np.uint8), []
    for row, column in np.ndindex(rows, columns):
        (height, width), real = rng.integers(8, 24, 2).tolist(), bool(rng.random() < 0.6)
        top, left = 64 * row + 20, 64 * column + 20
        pixels[top : top + height, left : left + width] = BLUE if real else (70, 190, 240)
        finds.append(((top, left, height, width), real))
    return pixels, finds


def is_real(finds, geometry, transform=NORTH_UP):
    column, row = ~transform @ shapely.from_wkb(geometry).centroid.coords[0]
    (real,) = [real for (top, left, h, w), real in finds if 0 < row - top < h and 0 < column - left < w]
    return real


def check_a_round(review, truth=None):
    """Confirms its squares: as they are, or with those of the true outlines that reach into each."""
    squares = review.squares()
    for square in squares:
        ground = shapely.from_wkb(square["geometry"])
        review.confirm(square["id"], truth and [own for own in truth if own.intersects(ground)])
    return squares


def on_ground(left, top, right, bottom):
    """A box of pixels, in `UTM`."""
    return shapely.box(*NORTH_UP @ (left, bottom), *NORTH_UP @ (right, top))


def read_json(path):
    return json.loads(Path(path).read_text())
