"""Finding an image by a path that was written on another system."""

import os
import re
from collections import Counter
from functools import cache

from pscnn_ray import files, web
from pscnn_ray.imagery.paths import folded


class Finder:
    """Paths start from `folder`. It never takes a file of the same name for one that is missing."""

    def __init__(self, folder: str) -> None:
        self.folder = folder
        self.listing = cache(lambda parent: frozenset(files.listing(parent)))
        self.by_folded = cache(self._by_folded)
        self.on_windows: str | None = None
        """Where the folder was, for a table with drive letters."""

    def _by_folded(self, parent: str) -> dict[str, str]:
        """Without names that differ only in case, between which nothing can choose."""
        uses = Counter(map(folded, self.listing(parent)))
        return {folded(path): path for path in self.listing(parent) if uses[folded(path)] == 1}

    def find(self, name: str) -> str | None:
        name = name.strip("'\"").replace("\\", "/")
        if web.is_web(name):
            return web.name_of(name)
        if not name:
            return None
        path = files.resolve(name, self.folder)
        if path in self.listing(os.path.dirname(path)) or files.exists(path):
            return path
        if twin := self.by_folded(os.path.dirname(path)).get(folded(path)):
            return twin
        parts = [part for part in name.split("/") if part not in ("", ".")]
        if re.match(r"[A-Za-z]:/|//", name):
            return self._copied_from_windows(parts)
        return None if name.startswith("/") else self._descend(parts)

    def _copied_from_windows(self, parts: list[str]) -> str | None:
        """The image's own folder must have come along, and all images from one place."""
        for start in range(1, len(parts)):
            origin = folded("/".join(parts[:start]))
            with_folder = start < len(parts) - 1 or folded(parts[-2]) == folded(
                os.path.basename(self.folder)
            )
            if (
                with_folder
                and self.on_windows in (None, origin)
                and (found := self._descend(parts[start:]))
            ):
                self.on_windows = origin
                return found
        return None

    def _descend(self, parts: list[str]) -> str | None:
        path = self.folder
        for part in parts:
            if part == "..":
                path = os.path.dirname(path)
            elif not (path := self.by_folded(path).get(folded(f"{path}/{part}"), "")):
                return None
        return path
