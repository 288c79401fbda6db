"""Mining alone, in a process of its own: python benchmarks/mine_alone.py RUN IMAGERY...

`mine_speed.py` runs it.
"""

import shutil
import sys
from dataclasses import replace
from pathlib import Path

from pscnn_ray import load_model
from pscnn_ray.commands.inputs import open_images
from pscnn_ray.config import Dinov2Settings
from pscnn_ray.imagery.options import ImageOptions
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.runtime.console import Console
from pscnn_ray.store import tables
from pscnn_ray.store.run import LABELLED_TILES, Run


def with_classifier_of(run: Path, folder: Path, alone: bool = False) -> Path:
    """A folder that is ready to mine into, and has no labelled tiles.

    `alone` leaves out the patch classifier and the teacher.
    """
    for name in ("classifier", "stages"):
        shutil.copytree(run / name, folder / name)
    own = replace(Run.open(str(run)), folder=str(folder))
    if alone:
        changes = {"start": "scratch", "opinion": Dinov2Settings(weights=None)}
        own = replace(own, config=own.config.model_copy(update=changes))
    own.save()
    tables.write(str(folder / LABELLED_TILES), [], tables.LABELLED_TILES)
    if own.config.start != "scratch":
        from pscnn_ray.training.start import copy_start

        copy_start(Console(), own, load_model(own.config.start))
    return folder


def main(folder: str, *imagery: str) -> None:
    run = Run.open(folder)
    with Cluster(None, folder, []) as cluster:
        cluster.start()
        from pscnn_ray.training.mine import mine

        survey = open_images(cluster, dict.fromkeys(imagery, ""), imagery, ImageOptions())
        run.record("mining", mine(cluster, run, survey, survey.among(())))


if __name__ == "__main__":
    main(*sys.argv[1:])
