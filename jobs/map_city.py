#!/usr/bin/env python3
"""`pscnn map` as a Ray job."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))  # The code that was submitted, as the workers use.

from pscnn_ray.cli import main

main(["map", *sys.argv[1:]])
