"""What a user typed, be it files, folders, globs or lists, becomes a list of image files."""

import glob
import os
import posixpath
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

from pscnn_ray import files, web
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.gdal import UNREADABLE

# fmt: off
IMAGE_SUFFIXES = (
    ".tif", ".tiff", ".jp2", ".j2k", ".jpf", ".jpx", ".vrt", ".png", ".jpg", ".jpeg", ".webp", ".bmp",
    ".img", ".ntf", ".pix", ".bil", ".bip", ".bsq",
)
# These are side files, documents and tables. Any other file in a folder is offered to GDAL.
_NOT_IMAGES = re.compile(
    r"\.(xml|aux|ovr|rrd|msk|ige|prj|wld|..w|(tiff?|jpe?g|png)w|hdr|rpb|imd|txt|lst|list|csv|md|html?|pdf"
    r"|(geo)?json|ya?ml|log|parquet|safetensors|onnx|pt|shp|shx|dbf|cpg|qg[sz]|qml|db|ini|gpkg-(wal|shm))$"
)
# fmt: on
LIST_SUFFIXES = (".txt", ".lst", ".list")
# This file marks a folder that a command writes to. Its masks are not imagery.
OUTPUT_MARKER = "pscnn.json"
SET_ASIDE = "set-aside"
_OUTPUTS = (
    "masks/",
    "probabilities/",
    "methods/",
    "parts/",
    "checkpoints/",
    "downloads/",
    "samples/",
    f"{SET_ASIDE}/",
)


def is_image(path: str) -> bool:
    """Judge a file by its name alone. An image is read or rejected, but never passed over."""
    suffix = os.path.splitext(path)[1].lower()
    return suffix in IMAGE_SUFFIXES or suffix in UNREADABLE


def find_images(paths: Iterable[files.PathLike]) -> dict[str, str]:
    """Return each file that may be an image, once and in order, with its stamp."""
    found: dict[str, str] = {}
    for typed in paths:
        path = files.resolve(typed, on_the_web=True)
        images = (
            _listed(path)
            if path.lower().endswith(LIST_SUFFIXES) and not web.is_web(path)
            else _expand(path)
        )
        if not images:
            raise no_image_in(path)
        found |= images
    once = {os.path.realpath(p) if files.is_local(p) else p: p for p in sorted(found, reverse=True)}
    return {path: found[path] for path in sorted(once.values())}


def no_image_in(path: str) -> InputError:
    return InputError(f"{path}: no image found (give rasters, such as GeoTIFF, JPEG 2000, PNG or JPEG)")


def _expand(path: str) -> dict[str, str]:
    if files.is_folder(path):
        return _images_among(files.walk(path), path)
    if files.exists(path):
        return {path: files.stamp(path)}
    if not glob.has_magic(path) or web.is_web(path):
        raise InputError(f"{path}: there is no such file or folder (check the path)")
    scheme = "s3://" if files.is_remote(path) else ""
    stamps: dict[str, str] = {}
    for name, info in files.filesystem(path).glob(path, detail=True).items():
        match = scheme + name
        stamps |= {match: files.stamp(match)} if info["type"] == "file" else files.walk(match)
    return _images_among(stamps, os.path.dirname(path.partition("*")[0]))


def _images_among(stamps: dict[str, str], root: str) -> dict[str, str]:
    outputs = [os.path.dirname(path) for path in stamps if path.endswith(f"/{OUTPUT_MARKER}")]
    ours = tuple(f"{folder}/{name}" for folder in outputs for name in _OUTPUTS)
    return {
        path: stamp
        for path, stamp in stamps.items()
        if (is_image(path) or not _NOT_IMAGES.search(path.lower()))
        and not path.startswith(ours)
        and not any(part.startswith((".", "__MACOSX")) for part in path[len(root) :].split("/"))
    }


def _listed(path: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for line in files.read_text(path).splitlines():
        if (entry := line.strip().strip('"\x1a').replace("\\", "/")) and not entry.startswith("#"):
            target = files.resolve(entry, os.path.dirname(path), on_the_web=True)
            if web.is_web(target):
                found[target] = files.stamp(target)
                continue
            if not files.exists(target) and files.exists(files.resolve(entry)):
                target = files.resolve(entry)
            # A missing file is one broken input among many, which the reader will name.
            expandable = files.exists(target) or glob.has_magic(target)
            found |= _expand(target) if expandable else {target: files.MISSING}
    return found


def folded(name: str) -> str:
    """Return a name as Windows and macOS compare it."""
    return unicodedata.normalize("NFC", name).casefold()


def output_names(paths: Sequence[str]) -> list[str]:
    """Return each input's stem. Stems that clash keep their folders, and then their extensions."""
    # A host or a drive is one more folder.
    plain = [path if path[0] == "/" else "/" + re.sub(r"^\w+://|:", "", path) for path in paths]
    root = posixpath.commonpath([posixpath.dirname(path) for path in plain])
    whole = [posixpath.relpath(path, root) for path in plain]
    with_folders = [os.path.splitext(path)[0] for path in whole]
    names = [os.path.basename(name) for name in with_folders]
    for longer in (with_folders, whole, [f"{name}-{n}" for n, name in enumerate(whole)]):
        uses = Counter(map(folded, names))
        names = [b if uses[folded(a)] > 1 else a for a, b in zip(names, longer, strict=True)]
    return names
