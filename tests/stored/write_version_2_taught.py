"""How `version-2-taught.tar.xz` was written. It runs only in a checkout of commit 0b85fc6.

It holds a map on which teaching has dropped unanswered candidates, with some checks and a mark.
"""

import os
import tarfile
from pathlib import Path

from pyproj import Transformer

from pscnn_ray import map_images, open_review
from tests.support import NORTH_UP, UTM, colour_model, is_real, save, street

HOME = Path("/tmp/pscnn-version-2")


def entry(info):
    info.uname = info.gname = ""
    return None if info.name.endswith(".lock") else info


pixels, finds = street()
image = save(HOME / "street.tif", pixels, compress="deflate")
os.utime(image, (1e9, 1e9))
map_images(image, model=colour_model(HOME / "colours"), out=HOME / "taught")
review = open_review(HOME / "taught", seed=0)
for count, purpose in ((8, "teach"), (14, "check")):
    asked = review.next(count, purpose)
    review.answer({row["id"]: "yes" if is_real(finds, row["geometry"]) else "no" for row in asked})
review.mark_missed(*Transformer.from_crs(UTM, 4326, always_xy=True).transform(*NORTH_UP @ (60, 60)))
review.save()
with tarfile.open(Path(__file__).with_name("version-2-taught.tar.xz"), "w:xz") as archive:
    for name in ("street.tif", "taught"):
        archive.add(HOME / name, f"{HOME.name}/{name}", filter=entry)
