"""From what a user typed (files, folders, globs and lists) to image files."""

import glob
import os
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

from pscnn_ray import files
from pscnn_ray.errors import InputError

IMAGE_SUFFIXES = (".tif", ".tiff", ".jp2", ".j2k", ".vrt", ".png", ".jpg", ".jpeg")
LIST_SUFFIXES = (".txt", ".lst", ".list")
OUTPUT_MARKER = "pscnn.json"
"""Marks a folder that a command writes to. Its masks are not imagery."""


def find_images(paths: Iterable[files.PathLike]) -> dict[str, str]:
    """Each image once, in order, with a stamp that changes when the file does."""
    found: dict[str, str] = {}
    for typed in paths:
        path = files.resolve(typed)
        images = _listed(path) if path.lower().endswith(LIST_SUFFIXES) else _expand(path)
        if not images:
            raise InputError(f"{path}: no image found (give GeoTIFF, JPEG 2000, VRT, PNG or JPEG files)")
        found |= images
    once = {p if files.is_remote(p) else os.path.realpath(p): p for p in sorted(found, reverse=True)}
    return {path: found[path] for path in sorted(once.values())}


def _expand(path: str) -> dict[str, str]:
    if files.is_folder(path):
        return _images_among(files.walk(path), path)
    if files.exists(path):
        return {path: files.stamp(path)}
    if not glob.has_magic(path):
        raise InputError(f"{path}: there is no such file or folder (check the path)")
    scheme = "s3://" if files.is_remote(path) else ""
    stamps: dict[str, str] = {}
    for match in (scheme + name for name in files.filesystem(path).glob(path)):
        is_image = match.lower().endswith(IMAGE_SUFFIXES)
        stamps |= {match: files.stamp(match)} if is_image else files.walk(match)
    return _images_among(stamps, os.path.dirname(path.partition("*")[0]))


def _images_among(stamps: dict[str, str], root: str) -> dict[str, str]:
    outputs = [os.path.dirname(path) for path in stamps if path.endswith(f"/{OUTPUT_MARKER}")]
    ours = tuple(f"{folder}/{name}/" for folder in outputs for name in ("masks", "probabilities"))
    return {
        path: stamp
        for path, stamp in stamps.items()
        if path.lower().endswith(IMAGE_SUFFIXES)
        and not path.startswith(ours)
        and not any(part.startswith((".", "__MACOSX")) for part in path[len(root) :].split("/"))
    }


def _listed(path: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for line in files.read_text(path).splitlines():
        if (entry := line.strip().strip('"').replace("\\", "/")) and not entry.startswith("#"):
            target = files.resolve(entry, os.path.dirname(path))
            if not files.exists(target) and files.exists(files.resolve(entry)):
                target = files.resolve(entry)
            # A missing file is one broken input among many, which the reader will name.
            expandable = files.exists(target) or glob.has_magic(target)
            found |= _expand(target) if expandable else {target: "missing"}
    return found


def folded(name: str) -> str:
    """A name as Windows and macOS compare it."""
    return unicodedata.normalize("NFC", name).casefold()


def output_names(paths: Sequence[str]) -> list[str]:
    """Each input's stem. Stems that clash keep their folders, and then their extensions."""
    plain = [path.replace("s3://", "/") for path in paths]
    root = os.path.commonpath([os.path.dirname(path) for path in plain])
    whole = [os.path.relpath(path, root) for path in plain]
    with_folders = [os.path.splitext(path)[0] for path in whole]
    names = [os.path.basename(name) for name in with_folders]
    for longer in (with_folders, whole, [f"{name}-{n}" for n, name in enumerate(whole)]):
        uses = Counter(map(folded, names))
        names = [b if uses[folded(a)] > 1 else a for a, b in zip(names, longer, strict=True)]
    return names
