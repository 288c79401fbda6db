"""How `version-2.tar.xz` was written. It runs only with commit 0b85fc6's code, from that checkout.

A map knows an image by its path and time, so the archive is unpacked where it was made.
"""

import os
import subprocess
import sys
import tarfile
from pathlib import Path

from pscnn_ray import map_images, open_review
from pscnn_ray.imagery.town import write_town
from pscnn_ray.mapping import blocks

HOME = Path("/tmp/pscnn-version-2")
SETTINGS = """
classifier.epochs: 8
mapper.width: 4
mapper.steps_per_epoch: 30
mapper.rounds: 1
screen.steps: 150
mapping.min_confidence: 0.6
"""


def entry(info):
    info.uname = info.gname = ""
    return None if info.name.endswith(("ray.log", ".lock")) else info


write_town(str(HOME / "town"), size=432, labels=40)
for path in HOME.rglob("*.tif"):
    os.utime(path, (1e9, 1e9))
(HOME / "settings.yaml").write_text(SETTINGS)
train = (
    "train --labels town/labels.csv --unlabelled town/unlabelled --preset demo --config settings.yaml"
)
subprocess.run([sys.executable, "-m", "pscnn_ray", *train.split(), "--out", "run"], cwd=HOME, check=True)

blocks.BLOCK = 256  # Several blocks, whose probabilities this version stored with a margin.
map_images(HOME / "town/images", model=HOME / "run", out=HOME / "map")
review = open_review(HOME / "map")
for purpose, word in (("teach", "yes"), ("teach", "no"), ("check", "yes")):
    review.answer({row["id"]: word for row in review.next(3, purpose)})
review.save()
with tarfile.open(Path(__file__).with_name("version-2.tar.xz"), "w:xz") as archive:
    archive.add(HOME, HOME.name, filter=entry)
