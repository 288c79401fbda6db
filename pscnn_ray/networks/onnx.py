"""This file runs an ONNX network on the CPU, without torch."""

import os
from typing import Any

import numpy as np

from pscnn_ray.arrays import Array

# A batch has about this many pixels, as a CPU is fastest while that stays in its cache.
BATCH_PIXELS = 2**16


def onnxruntime() -> Any:
    """Import ONNX Runtime with its telemetry turned off."""
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # It reads this once, as it loads.
    import onnxruntime

    return onnxruntime


class OnnxNetwork:
    """A network that is called with any number of uint8 tiles, shaped (N, H, W, 3)."""

    def __init__(self, model: bytes, threads: int) -> None:
        options = onnxruntime().SessionOptions()
        options.intra_op_num_threads = threads
        options.log_severity_level = 3
        options.enable_mem_pattern = False  # It would keep a plan for every shape of crop.
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        self.session = onnxruntime().InferenceSession(model, options, ["CPUExecutionProvider"])
        self.singly = self.session.get_inputs()[0].shape[0] == 1

    def __call__(self, tiles: Array) -> Array:
        size = 1 if self.singly else max(1, BATCH_PIXELS // tiles[0, ..., 0].size)
        batches = (tiles[start : start + size] for start in range(0, len(tiles), size))
        return np.concatenate([self.session.run(None, {"tiles": batch})[0] for batch in batches])
