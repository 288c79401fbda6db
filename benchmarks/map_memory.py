"""The memory of `pscnn map`: python benchmarks/map_memory.py DATA RUN

Apart from its speed, as reading a command's memory takes some of its cores.
"""

import sys
import tempfile
from pathlib import Path

from measure import pscnn, read_split, show, write_mosaic


def main(data: Path, run: Path, scratch: Path) -> None:
    images, _ = read_split(data / "val")
    for megapixels in (50, 500):
        mosaic, out = scratch / "mosaic.tif", scratch / str(megapixels)
        pixels = write_mosaic(mosaic, images, megapixels)
        cost = pscnn("map", mosaic, "--model", run, "--out", out, memory=True)
        show(megapixels=pixels / 1e6, peak_mb=cost.peak_mb)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(sys.argv[1]), Path(sys.argv[2]), Path(folder))
