"""A pseudo label comes from an activation map by Otsu's method, or from a teacher's probabilities."""

import numpy as np
from skimage.filters import threshold_otsu

from pscnn_ray.arrays import IGNORED, PANEL, Array, arrays_in, resize, to_bytes

# A teacher's probabilities: from `SURE` on a pixel is panel, and under `FAINT` it is background.
SURE, FAINT = 0.5, 0.1


def otsu_cut(values: Array) -> float:
    """Return the threshold that best splits the values in two (Otsu, 1979).

    In a flat map, nothing lies above it.
    """
    return float(values.max() if np.ptp(values) < 1e-6 else threshold_otsu(values))


def fuse(activation: Array, patches: Array) -> Array:
    """Return the geometric mean of an activation map (H, W) and the patch classifier's answers (P, P).

    It has the classifier's sharp edges, where the patch classifier agrees.
    """
    fused: Array = np.sqrt(activation * resize(patches, *activation.shape))
    return fused


def pseudo_label(activation: Array, doubt: float = 1.0) -> Array:
    """Label a map (H, W) as panel above Otsu's cut, and as ignored from `doubt` times that."""
    cut = otsu_cut(activation)
    label = np.zeros(activation.shape, np.uint8)
    if (activation > cut).any():
        label[activation > doubt * cut] = IGNORED
        label[activation > cut] = PANEL
    return label


def taught_label(probability: Array, trusted: float, is_marked: bool) -> Array:
    """Label a teacher's arrays whose mean probability is `trusted`, and ignore what it doubts.

    `probability` is shaped (H, W). A tile that the user marked has panels. There a faint peak is an
    array that the teacher nearly missed, which is what the run is to learn, so it is outlined at half
    its height.
    """
    peak = float(probability.max())
    cut = min(SURE, peak / 2) if is_marked and peak > FAINT else SURE
    label = np.zeros(probability.shape, np.uint8)
    label[probability > cut * FAINT / SURE] = IGNORED
    for box, inside, confidence in arrays_in(to_bytes(probability), cut):
        if is_marked or confidence >= trusted:
            label[box][inside] = PANEL
    return label


def share_inside(fine: Array, coarse: Array) -> float:
    """Return the mean share of one layer's pseudo labels that lies in a deeper layer's.

    Both arguments are activation maps shaped (N, H, W).
    """
    labels = (
        (pseudo_label(a) == PANEL, pseudo_label(b) == PANEL) for a, b in zip(fine, coarse, strict=True)
    )
    return float(np.mean([(own & deeper).sum() / max(1, own.sum()) for own, deeper in labels]))
