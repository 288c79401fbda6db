"""This file runs a torch network on whatever device is at hand."""

import os
import re
import warnings
from collections.abc import Callable, Collection
from typing import Self

import numpy as np
import torch
from torch import Tensor

from pscnn_ray.arrays import Array
from pscnn_ray.config import GIVEN_A_GPU

# A batch on a GPU has at most this many pixels, so that many actors can share the card.
GPU_BATCH_PIXELS = 2**21
# An untried 16-bit float runs beside float32 for this many batches, and may differ from it by this
# share.
TRIALS, MOST_ERROR = 4, 0.03


def best_device() -> torch.device:
    """Return the GPU if this worker was given one, and otherwise the CPU."""
    return torch.device("cuda" if os.environ.get(GIVEN_A_GPU) else "cpu")


def gpu_fault() -> str | None:
    """Say why torch can't use the GPU, if so. Ray also counts cards and drivers that are too old."""
    try:
        with warnings.catch_warnings(action="ignore"):
            torch.nn.Conv2d(3, 8, 3).cuda()(torch.ones(1, 3, 8, 8, device="cuda")).sum().item()
    except (RuntimeError, AssertionError) as error:
        return re.split(r"\. |\n", str(error).strip())[0]
    return None


def fast_dtype(device: torch.device) -> torch.dtype:
    """Return the narrowest float that the hardware computes itself. An emulated one is slow."""
    if device.type == "cuda":
        native = torch.cuda.is_bf16_supported(including_emulation=False)
        return torch.bfloat16 if native else torch.float16
    native = torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()
    return torch.bfloat16 if native else torch.float32


def name_of(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def autocast(device: torch.device, dtype: torch.dtype) -> torch.autocast:
    """Return the context in which torch computes in this float."""
    return torch.autocast(device.type, dtype, enabled=dtype != torch.float32)


def to_pixels(tiles: Array, device: torch.device) -> Tensor:
    """Turn uint8 tiles (N, H, W, 3) into floats (N, 3, H, W), with the channels last in memory."""
    tensor = torch.from_numpy(np.require(tiles, requirements=["C", "W"]))
    if device.type == "cuda":
        tensor = tensor.pin_memory()
    return tensor.to(device, non_blocking=True).permute(0, 3, 1, 2).float()


class Batched:
    """A wrapper that feeds any number of tiles to a torch function, in batches that fit the device."""

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        device: torch.device,
        dtype: torch.dtype | None = None,
        trials: int = 0,
    ) -> None:
        """Wrap a function. For `trials` batches float32 runs too, and takes over if the two differ."""
        self.function, self.device, self.dtype = function, device, dtype or fast_dtype(device)
        self.trials = trials
        # A CPU is fastest while a batch stays in its cache. A GPU holds about 4 kB for each pixel.
        self.batch_pixels = 2**18
        if device.type == "cuda":
            self.batch_pixels = min(torch.cuda.mem_get_info(device)[0] // 4096, GPU_BATCH_PIXELS)

    @classmethod
    def checked(
        cls,
        function: Callable[[Tensor], Tensor],
        device: torch.device,
        agreed: Collection[str],
        tried: Collection[str],
    ) -> Self:
        """Wrap a function in the fast float if that one `agreed` with float32 in training.

        A GPU tests a float that training has not `tried`.
        """
        name = name_of(fast_dtype(device))
        if name in agreed:
            return cls(function, device)
        if name in tried or device.type == "cpu":
            return cls(function, device, torch.float32)
        return cls(function, device, trials=TRIALS)

    @property
    def precision(self) -> str:
        return name_of(self.dtype)

    def __call__(self, tiles: Array) -> Array:
        area = tiles.shape[1] * tiles.shape[2]
        results: list[Array] = []
        done = 0
        while done < len(tiles):
            batch = tiles[done : done + max(1, self.batch_pixels // area)]
            try:
                results.append(self._checked(batch))
            except torch.OutOfMemoryError:
                if len(batch) == 1:
                    raise
                self.batch_pixels = len(batch) // 2 * area
                continue
            done += len(batch)
        return np.concatenate(results)

    def _checked(self, batch: Array) -> Array:
        result = self._run(batch, dtype := self.dtype)
        overflowed = dtype == torch.float16 and not np.isfinite(result).all()
        if not overflowed and (self.trials <= 0 or dtype == torch.float32):
            return result
        exact, self.trials = self._run(batch, torch.float32), self.trials - 1
        if overflowed or not np.linalg.norm(result - exact) <= MOST_ERROR * np.linalg.norm(exact):
            self.dtype = torch.float32
        return exact

    def _run(self, batch: Array, dtype: torch.dtype) -> Array:
        pixels = to_pixels(batch, self.device)
        if self.device.type == "cuda":  # cuDNN plans each size of batch anew, so there are few.
            extra = -len(batch) % 2 ** max(0, len(batch).bit_length() - 2)
            pixels = torch.cat([pixels, pixels[:extra]])
        with torch.no_grad(), autocast(self.device, dtype):
            return self.function(pixels)[: len(batch)].float().cpu().numpy()
