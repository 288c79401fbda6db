"""Tiles are flipped, turned and recoloured, as a roof that is seen from above has no right way up."""

import cv2
import numpy as np

from pscnn_ray.arrays import Array, Predict

# (quarter turns, mirrored), ordered so that the first few are the most unlike each other.
_VIEWS = ((0, False), (2, False), (1, True), (3, True), (1, False), (3, False), (0, True), (2, True))


def view(batch: Array, index: int) -> Array:
    """Return one of the eight views of a batch shaped (N, H, W, ...)."""
    turns, mirrored = _VIEWS[index]
    return np.ascontiguousarray(np.rot90(batch[:, :, ::-1] if mirrored else batch, turns, (1, 2)))


def unview(batch: Array, index: int) -> Array:
    """Undo `view`."""
    turns, mirrored = _VIEWS[index]
    turned = np.rot90(batch, -turns, (1, 2))
    return turned[:, :, ::-1] if mirrored else turned


def north_up_view(steps: Array) -> tuple[int, bool]:
    """Return the view with north nearest the top and east on the right, and whether it swaps the axes.

    `steps` are the metres (east, north) of one pixel across and of one pixel down.
    """
    corners = np.array([[[0, 0], steps[0]], [steps[1], steps[0] + steps[1]]])
    views = [view(corners[None], index)[0] for index in range(len(_VIEWS))]
    index = int(np.argmax([(v[0, 1] - v[0, 0])[0] - (v[1, 0] - v[0, 0])[1] for v in views]))
    return index, _VIEWS[index][0] % 2 == 1


def over_views(predict: Predict, tiles: Array, count: int) -> Array:
    """Return the mean of a prediction over the first `count` views, shaped (N, H, W)."""
    mean: Array = np.mean([unview(predict(view(tiles, i)), i) for i in range(count)], axis=0)
    return mean


def random_views(rng: np.random.Generator, *batches: Array) -> list[Array]:
    """Return a random view of each tile, which is the same in every batch."""
    chosen = rng.integers(len(_VIEWS), size=len(batches[0]))
    return [
        np.concatenate([view(batch[n : n + 1], index) for n, index in enumerate(chosen)])
        for batch in batches
    ]


def jitter(tiles: Array, rng: np.random.Generator) -> Array:
    """Vary brightness, contrast, saturation and tint, as between two flights.

    It is one matrix a tile: torchvision's `ColorJitter` takes 22 ms for a batch, and this 0.8.
    """
    jittered = np.empty_like(tiles)
    for n, tile in enumerate(tiles):
        brightness, contrast, saturation = rng.uniform(0.75, 1.25, 3)
        colour = saturation * np.eye(3) + (1 - saturation) / 3
        gain = brightness * rng.uniform(0.95, 1.05, (3, 1))
        offset = gain * (1 - contrast) * tile[::4, ::4].mean()
        jittered[n] = cv2.transform(tile, np.hstack([gain * contrast * colour, offset]))
    return jittered
