"""A caution says what about a map's imagery makes its total wrong.

These stand beside the total wherever it is shown.
"""

from pscnn_ray.imagery.colour import IS_GREY
from pscnn_ray.store.about import About

# On coarser pixels, a house's array is a few of them.
COARSE_M = 0.45


def cautions_of(about: About) -> list[str]:
    """Return a sentence for each fault of the imagery."""
    cautions = []
    has_one_band = any(
        len(source.bands) == 3 and len(set(source.bands)) == 1 for source in about.sources
    )
    if has_one_band or any(IS_GREY in warning for warning in about.warnings):
        cautions.append(
            "The imagery is greyscale, in which dark roofs pass for panels. In a trial, that gave 39% "
            "too much area."
        )
    coarsest = max(max(source.pixel_m) for source in about.sources)
    if coarsest > COARSE_M:
        cautions.append(
            f"The imagery has pixels of up to {100 * coarsest:.0f} cm, so small arrays are missed and "
            "the total is too low. In a trial at 60 cm, only a third of the arrays were found."
        )
    return cautions
