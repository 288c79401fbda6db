"""Tables are Parquet. An image is plain bytes beside its height and width, so any reader opens it."""

import fnmatch
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from rasterio.windows import Window

from pscnn_ray import files
from pscnn_ray.arrays import Array
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.tiles import Tile
from pscnn_ray.store.rows import LabelledRow, Located, TileRow, WindowCell
from pscnn_ray.store.stages import PART
from pscnn_ray.store.versions import FORMAT_VERSION

# Most cells are images or outlines, which a dictionary and statistics would only copy several times.
_PLAIN_ZSTD = {
    "compression": "zstd",
    "row_group_size": 256,
    "use_dictionary": False,
    "write_statistics": False,
}


def schema(**columns: pa.DataType) -> pa.Schema:
    """Return a schema that carries the format's version."""
    return pa.schema(columns, metadata={"pscnn_format_version": str(FORMAT_VERSION)})


WINDOW = pa.struct(dict.fromkeys(("column", "row", "width", "height"), pa.int32()))
_TILE = {"id": pa.string(), "source": pa.string(), "window": WINDOW, "reader": pa.string()}
_IMAGES = {"height": pa.int32(), "width": pa.int32(), "activation": pa.binary(), "mask": pa.binary()}

LABELLED_TILES = schema(
    **_TILE,
    label=pa.bool_(),
    held_out=pa.bool_(),
    unused=pa.bool_(),
    outline=pa.binary(),
    kwp=pa.float32(),
)
LABELS = LABELLED_TILES.append(pa.field("score", pa.float32()))
LAYER_MAPS = schema(
    **_TILE, layer=pa.string(), height=pa.int32(), width=pa.int32(), activation=pa.binary()
)
NEGATIVES = schema(**_TILE, score=pa.float32(), weight=pa.float32())
PSEUDO_LABELS = schema(
    **_TILE,
    score=pa.float32(),
    mined=pa.bool_(),
    drawn=pa.bool_(),
    taught=pa.bool_(),
    kwp=pa.float32(),
    **_IMAGES,
    support=pa.binary(),
)
CORRECTIONS = schema(
    **_TILE,
    decision=pa.string(),
    predicted_area=pa.int32(),
    initial_area=pa.int32(),
    previous_area=pa.int32(),
    label_area=pa.int32(),
    height=pa.int32(),
    width=pa.int32(),
    mask=pa.binary(),
)


def window_cell(window: Window) -> WindowCell:
    column, row, width, height = window.flatten()
    return WindowCell(column=column, row=row, width=width, height=height)


def window_of(row: Located) -> Window:
    cell = row["window"]
    return Window(cell["column"], cell["row"], cell["width"], cell["height"])


def tile_row(tile: Tile, **columns: Any) -> Any:
    """Return the row of a tile, with any further columns."""
    where = {"source": tile.source.path, "window": window_cell(tile.window)}
    return {"id": tile.id, **where, "reader": tile.source.to_json(), **columns}


def tile_of(row: TileRow) -> Tile:
    """Undo `tile_row`."""
    return Tile(Source.from_json(row["reader"]), window_of(row))


def is_for_training(labelled: LabelledRow) -> bool:
    """Say whether a network may learn from a labelled tile."""
    return not labelled["held_out"] and not labelled.get("unused")


def image_of(row: Mapping[str, Any], column: str = "mask") -> Array:
    """Return one of a row's images as uint8, shaped (H, W)."""
    return np.frombuffer(row[column], np.uint8).reshape(row["height"], row["width"])


def part_name(number: int) -> str:
    return f"part-{number:06d}.parquet"


def parts(folder: str) -> list[str]:
    """List the paths of a table's parts, in order."""
    return fnmatch.filter(files.listing(folder), f"*/{PART}.parquet")


def write(path: str, rows: Sequence[Mapping[str, object]], layout: pa.Schema) -> None:
    """Write rows as one file, which appears whole or not at all."""
    with files.writing(path) as draft:
        pq.write_table(pa.Table.from_pylist(rows, layout), draft, **_PLAIN_ZSTD)


def read(path: str, columns: Sequence[str] | None = None, skip: Sequence[str] = ()) -> Iterator[Any]:
    """Yield a file's rows, which are decompressed a few at a time."""
    with pq.ParquetFile(pa.BufferReader(files.read(path))) as table:
        columns = columns or [name for name in table.schema_arrow.names if name not in skip]
        for batch in table.iter_batches(256, columns=columns, use_threads=False):
            yield from batch.to_pylist()


def load(path: str, columns: Sequence[str] | None = None) -> pa.Table:
    """Read a file into memory as an Arrow table."""
    with pq.ParquetFile(pa.BufferReader(files.read(path))) as table:
        return table.read(columns)


def store(path: str, table: pa.Table) -> None:
    """Write an Arrow table, with the format's version."""
    with files.writing(path) as draft:
        pq.write_table(
            table.replace_schema_metadata(schema().metadata | (table.schema.metadata or {})), draft
        )
