"""What several tests share."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import rasterio
from onnx import TensorProto, helper
from rasterio.transform import Affine

from pscnn_ray.store.model import Card
from pscnn_ray.store.output import write_versioned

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


def command(*arguments):
    return [sys.executable, "-m", "pscnn_ray", *map(str, arguments)]


def pscnn(*arguments, code=0, **options):
    result = subprocess.run(command(*arguments), capture_output=True, text=True, timeout=900, **options)
    assert result.returncode == code, result.stdout + result.stderr
    assert "Traceback" not in result.stderr
    return result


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
    card = Card(architecture="encoder", backbone="tiny", width=16, **fields)
    write_versioned(str(folder / "model.json"), card.model_dump())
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


def load(path):
    with rasterio.open(path) as file:
        return file.read(1)


def rows(path, *leave_out):
    table = pq.read_table(path)
    return table.drop_columns(list(leave_out)).to_pylist()
