"""The rows of Table 1 that are a U-Net use nothing that the paper's method lacks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pscnn_ray.arrays import IGNORED
from pscnn_ray.evaluation.scored import BY_OTSU, Case, Scored
from pscnn_ray.evaluation.scores import TILE_M
from pscnn_ray.imagery.cog import write_cog
from pscnn_ray.imagery.windows import covering
from pscnn_ray.mapping.model import Model
from pscnn_ray.method.correction import foreground
from pscnn_ray.store.model import UNET


def alone(model: Model) -> Model:
    """Strip a model to its U-Net. The other networks learnt from corrected labels, and are filters."""
    checksums = {name: known for name, known in model.card.checksums.items() if name.startswith(UNET)}
    bare = {
        "screen_cut": None,
        "features": "colours",
        "min_area_m2": 0,
        "min_confidence": 0,
        "min_score": 0,
    }
    return replace(model, card=model.card.model_copy(update=bare | {"checksums": checksums}))


def cut_by_otsu(cases: Sequence[Case], folder: str) -> None:
    """Cut each tile by Otsu, as the paper's scores do. That invents panels where there are none."""
    for name, truth in cases:
        grid = truth.source.grid
        across, down = (max(1, round(TILE_M / m)) for m in truth.source.pixel_m)
        for method, unet in BY_OTSU.items():
            own, probabilities = (
                Scored(f"{folder}/{unet}").raster(kind, name) for kind in ("masks", "probabilities")
            )
            mask = np.zeros_like(own)
            for tile in (window.toslices() for window in covering(grid.window, (across, down))):
                mask[tile] = foreground(probabilities[tile])
            mask[own == IGNORED] = IGNORED
            write_cog(f"{folder}/{method}/masks/{name}.tif", grid, [(grid.window, mask)], IGNORED)
            write_cog(
                f"{folder}/{method}/probabilities/{name}.tif", grid, [(grid.window, probabilities)], None
            )
