"""What the proposal network costs in finds: python benchmarks/proposal_loss.py DATA [RUN]

Each set's `val` is mapped with that network, and again with the U-Net on every pixel. An array is lost
if the second map keeps it and the first has none of it. It is real if it touches a drawn outline.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from measure import read_split, show

from pscnn_ray import load_model
from pscnn_ray.arrays import components
from pscnn_ray.mapping.model import Networks, load_networks

# Each set with its metres a pixel.
SETS = {"california": 0.3, "china": 0.1}


def score(folder: Path, gsd: float, quick: Networks) -> None:
    thorough = quick._replace(cascade=replace(quick.cascade, proposal=None))
    kept, lost, real = np.zeros(3)
    for image, drawn in zip(*read_split(folder / "val"), strict=True):
        some, every = (networks.predict(image, gsd) > 127 for networks in (quick, thorough))
        _, numbered = components(every)
        is_lost = every & ~np.isin(numbered, numbered[some])
        kept += every.sum()
        lost += is_lost.sum()
        real += np.sum(is_lost & np.isin(numbered, numbered[drawn]))
    show(set=folder.name, lost_of_the_kept_area=lost / kept, lost_and_real=real / kept)


if __name__ == "__main__":
    model = load_model([*sys.argv[2:], "ready"][0])
    for name, gsd in SETS.items():
        score(Path(sys.argv[1], name), gsd, load_networks(model, "auto", gpu=False, threads=0))
