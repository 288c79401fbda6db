"""Running a torch network on whatever device is at hand."""

from collections.abc import Callable, Collection

import numpy as np
import torch
from torch import Tensor

from pscnn_ray.arrays import Array


def best_device() -> torch.device:
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


def fast_dtype(device: torch.device) -> torch.dtype:
    """The narrowest float that the hardware computes itself; an emulated one is slower than float32."""
    if device.type == "cuda":
        native = torch.cuda.is_bf16_supported(including_emulation=False)
        return torch.bfloat16 if native else torch.float16
    native = torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()
    return torch.bfloat16 if native else torch.float32


def name_of(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def checked_dtype(device: torch.device, agreed: Collection[str]) -> torch.dtype:
    """The fast one only if that very one agreed: float16 overflows where bfloat16 doesn't."""
    return fast_dtype(device) if name_of(fast_dtype(device)) in agreed else torch.float32


def autocast(device: torch.device, dtype: torch.dtype) -> torch.autocast:
    return torch.autocast(device.type, dtype, enabled=dtype != torch.float32)


def to_pixels(tiles: Array, device: torch.device) -> Tensor:
    """uint8 (N, H, W, 3) to float (N, 3, H, W), channels last in memory."""
    tensor = torch.from_numpy(np.require(tiles, requirements=["C", "W"]))
    if device.type == "cuda":
        tensor = tensor.pin_memory()
    return tensor.to(device, non_blocking=True).permute(0, 3, 1, 2).float()


class Batched:
    """A function of tensors as a function of any number of tiles, in batches that fit the device."""

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        device: torch.device,
        dtype: torch.dtype | None = None,
    ) -> None:
        self.function, self.device, self.dtype = function, device, dtype or fast_dtype(device)
        # A CPU is fastest while a batch stays in its cache. A GPU holds about 4 kB for each pixel.
        self.batch_pixels = 2**18
        if device.type == "cuda":
            self.batch_pixels = torch.cuda.mem_get_info(device)[0] // 4096

    def __call__(self, tiles: Array) -> Array:
        area = tiles.shape[1] * tiles.shape[2]
        results: list[Array] = []
        done = 0
        while done < len(tiles):
            batch = tiles[done : done + max(1, self.batch_pixels // area)]
            try:
                with torch.no_grad(), autocast(self.device, self.dtype):
                    result = self.function(to_pixels(batch, self.device))
            except torch.OutOfMemoryError:
                if len(batch) == 1:
                    raise
                self.batch_pixels = len(batch) // 2 * area
                continue
            results.append(result.float().cpu().numpy())
            done += len(batch)
        return np.concatenate(results)
