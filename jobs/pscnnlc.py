#!/usr/bin/env python3
"""`pscnn train` as a Ray job. With no arguments it runs the demo."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))  # The code that was submitted, as the workers use.

from pscnn_ray.cli import main

main(["train", *sys.argv[1:]] if sys.argv[1:] else ["demo"])
