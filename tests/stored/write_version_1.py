"""How `version-1.tar.xz` was written. It runs only with commit 6145ceb's code, from that checkout.

Version 1 knows an image by its path and time, so the archive is unpacked where it was made.
"""

import os
import shutil
import subprocess
import sys
import tarfile
import time
from pathlib import Path

import torch
from transformers import Dinov2Config, Dinov2Model

from pscnn_ray.imagery.town import write_town

HOME = Path("/tmp/pscnn-version-1")
SETTINGS = """
classifier.epochs: 8
opinion.weights: /tmp/pscnn-version-1/dinov2
opinion.patch_m: 2.4
opinion.review_steps: 60
mapper.width: 4
mapper.steps_per_epoch: 30
mapper.rounds: 1
screen.steps: 150
mapping.min_confidence: 0.6
mapping.review_below: 0.95
mapping.min_support: 0.5
"""


def start(command):
    return subprocess.Popen([sys.executable, "-m", "pscnn_ray", *command.split()], cwd=HOME)


def entry(info):
    info.uname = info.gname = ""
    return None if info.name.endswith(("ray.log", ".lock")) else info


write_town(str(HOME / "town"), size=432, labels=40)
for path in HOME.rglob("*.tif"):
    os.utime(path, (1e9, 1e9))
torch.manual_seed(0)
shape = Dinov2Config(hidden_size=64, num_attention_heads=1, num_hidden_layers=2, image_size=70)
Dinov2Model(shape).save_pretrained(HOME / "dinov2")
(HOME / "settings.yaml").write_text(SETTINGS)

train = (
    "train --labels town/labels.csv --unlabelled town/unlabelled --preset demo --config settings.yaml"
)
process = start(f"{train} --out run")
while not (HOME / "run/corrections").exists():
    time.sleep(0.05)
process.terminate()
process.wait()
shutil.copytree(HOME / "run", HOME / "unfinished")
scored = "--images town/images --truth town/truth"
for command in (
    f"{train} --out run",
    "map town/images --model run --out map --format gpkg --probabilities",
    f"evaluate --model run {scored} --out scores",
    f"compare --run run {scored} --out table",
):
    assert start(command).wait() == 0
# What no later command reads, and the archive would be twice the size with.
shutil.rmtree(HOME / "unfinished/checkpoints/classifier")
(HOME / "table/methods/DeepSolar/branch.safetensors").unlink()
with tarfile.open(Path(__file__).with_name("version-1.tar.xz"), "w:xz") as archive:
    archive.add(HOME, HOME.name, filter=entry)
