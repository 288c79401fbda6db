"""The boxes that one worker trains, outside Ray Train, keep their checkpoints here."""

import io
from collections.abc import Callable
from typing import Any

import torch

from pscnn_ray import files
from pscnn_ray.store.run import Run


def step_of(run: Run, stage: str, number: int, make: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """Return what `make` gives, or what it gave before the run was stopped."""
    if files.exists(path := run / f"checkpoints/{stage}/checkpoint_{number:06d}/state.pt"):
        return dict(torch.load(io.BytesIO(files.read(path)), "cpu", weights_only=True))
    state = make()
    with files.writing(path) as draft:
        torch.save(state, draft)
    return state
