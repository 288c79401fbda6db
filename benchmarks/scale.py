"""Memory as mining and correction grow tenfold, on the demo's run: python benchmarks/scale.py DEMO"""

import sys
import tempfile
from itertools import cycle, islice
from pathlib import Path

import pyarrow.parquet as pq
from measure import measure, read_json, show, squares, write_mosaic
from stage import with_classifier_of

from pscnn_ray.imagery.town import TILE, draw_town
from pscnn_ray.method.correction import Decision
from pscnn_ray.store import tables

STAGE = Path(__file__).with_name("stage.py")
PART_ROWS = 1000


def main(run: Path, scratch: Path) -> None:
    town = draw_town(2048, seed=4)
    tiles, has_panels = squares(town.pixels[None], TILE), squares(town.panels[None], TILE).any((1, 2))
    write_mosaic(scratch / "0.tif", tiles, 100_000 * TILE**2 / 1e6, 1 - 0.9 * has_panels)
    for copies in (1, 10):
        # Links, as a million tiles would take 12 GB of disk.
        names = [scratch / f"{copies}-{n}.tif" for n in range(copies)]
        for name in names:
            name.hardlink_to(scratch / "0.tif")
        folder = with_classifier_of(run, scratch / f"mine-{copies}")
        cost = measure(STAGE, "mine", folder, *names, memory=True)
        found = read_json(folder / "stages/mining.json")
        ids = [
            pq.read_table(folder / table, columns=["id"])["id"]
            for table in ("pseudo_labels", "negatives")
        ]
        show(
            stage="mine",
            tiles_given=copies * round(100_000**0.5) ** 2,
            tiles_counted=found["tiles"],
            repeated_rows=sum(len(column) - len(column.unique()) for column in ids),
            **cost._asdict(),
        )

    rows = [
        row
        for part in tables.parts(str(scratch / "mine-1/pseudo_labels"))[:20]
        for row in tables.read(part)
    ]
    for labels in (10_000, 100_000):
        folder = with_classifier_of(run, scratch / f"correct-{labels}")
        for n in range(labels // PART_ROWS):
            part = str(folder / "pseudo_labels" / tables.part_name(n))
            tables.write(part, list(islice(cycle(rows), PART_ROWS)), tables.PSEUDO_LABELS)
        cost = measure(STAGE, "correct", folder, memory=True)
        found = read_json(folder / "stages/correction.json")
        show(
            stage="correct",
            labels=sum(found.get(decision, 0) for decision in Decision),
            **cost._asdict(),
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(sys.argv[1]) / "run", Path(folder))
