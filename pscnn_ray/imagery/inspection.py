"""Each file is opened once, to find out what its numbers mean."""

from dataclasses import dataclass

from pscnn_ray import files
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.brightness import Brightness
from pscnn_ray.imagery.colour import IS_GREY, Hues, alpha_of, bands_of
from pscnn_ray.imagery.contents import covered, drawn_from
from pscnn_ray.imagery.gdal import Dataset, opened
from pscnn_ray.imagery.georeference import grid_of, notes_on_flags, pixel_size
from pscnn_ray.imagery.options import ImageOptions
from pscnn_ray.imagery.sample import sample
from pscnn_ray.imagery.source import MAX_UNSTREAMED_PIXELS, SYNTHETIC_TAG, Source
from pscnn_ray.imagery.windows import Covered, area

MAX_VALUE = 2**17


@dataclass(frozen=True)
class Inspection:
    """What one look at a file has shown."""

    # If there is a `brightness`, the source's `white` is for the survey to settle.
    source: Source
    brightness: Brightness | None
    hues: Hues | None
    covered: Covered
    # This has the stamp of each other file that holds its pixels.
    drawn_from: dict[str, str]
    # A side file can change the value of no data, while the image stays as it is.
    nodata: str
    notes: list[str]


def inspect(path: str, options: ImageOptions, assumed_gsd: float | None = None) -> Inspection:
    """Look at a file, or raise an `InputError` that says why it can't be used."""
    with opened(path) as dataset:
        if dataset.driver in ("PNG", "JPEG") and dataset.width * dataset.height > MAX_UNSTREAMED_PIXELS:
            raise InputError(
                f"{path}: is over the limit of {MAX_UNSTREAMED_PIXELS // 10**6} megapixels for "
                "PNG and JPEG (convert it: gdal_translate -of COG)"
            )
        bands = bands_of(path, dataset, options.bands)
        grid = grid_of(path, dataset, options, assumed_gsd)
        pixel_m, places = pixel_size(path, grid), covered(dataset)
        white = options.white or _declared_white(path, dataset, bands)
        brightness, hues, notes = None, None, notes_on_flags(path, dataset, grid, options)
        judges_colour = len(bands) == 3 and not options.bands
        if white is None or judges_colour:
            values = sample(dataset, bands, places, patches=2 if white else 12)
            if white and values.size and not Hues.of(values).are_natural:
                values = sample(dataset, bands, places, patches=12)  # It may have met one red roof.
            if values.size and judges_colour:
                hues = Hues.of(values)
                if values.min() < values.max() and (values == values[0]).all():
                    notes.append(IS_GREY)
            if values.size and white is None:
                brightness = Brightness.of(values, sum(map(area, places or [grid.window])))
                if (median := brightness.quantiles[24]) > MAX_VALUE:
                    raise InputError(
                        f"{path}: its values are around {median:.3g} (give the value of white: --white)"
                    )
        alpha, synthetic = alpha_of(dataset, bands, places), SYNTHETIC_TAG in dataset.tags()
        return Inspection(
            Source(path, grid, pixel_m, bands, white or 255.0, alpha, synthetic),
            brightness,
            hues,
            places,
            {name: files.stamp(name) for name in sorted(drawn_from(path, dataset))},
            repr((dataset.nodatavals, dataset.tags().get("NODATA_VALUES"))),
            notes,
        )


def _declared_white(path: str, dataset: Dataset, bands: tuple[int, ...]) -> float | None:
    kind = dataset.dtypes[bands[0] - 1]
    if len(bands) == 1 or kind == "uint8":
        return 255.0
    if kind.startswith("complex"):
        raise InputError(f"{path}: holds complex numbers (give a colour image)")
    bits = int(dataset.tags(bands[0], "IMAGE_STRUCTURE").get("NBITS", 16))
    return 2.0**bits - 1 if bits < 16 else None
