"""An image is found here by a path that was written on another system."""

import os
import re
from collections import Counter
from functools import cache

from pscnn_ray import files, web
from pscnn_ray.imagery.paths import folded


class Finder:
    """A finder of paths that start from `folder`. It never takes a namesake for a missing file."""

    def __init__(self, folder: str) -> None:
        self.folder = folder
        self.listing = cache(lambda parent: frozenset(files.listing(parent)))
        self.by_folded = cache(self._by_folded)
        # For a table with drive letters, this is where the folder was.
        self.on_windows: str | None = None

    def _by_folded(self, parent: str) -> dict[str, str]:
        """List a folder by folded names, without those that differ only in case."""
        uses = Counter(map(folded, self.listing(parent)))
        return {folded(path): path for path in self.listing(parent) if uses[folded(path)] == 1}

    def find(self, name: str) -> str | None:
        """Return the file that a table's cell names, if there is one."""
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
        """Find an image whose own folder has come along, from the same place as all others."""
        for start in range(1, len(parts)):
            origin = folded("/".join(parts[:start]))
            is_our_folder = folded(parts[-2]) == folded(os.path.basename(self.folder))
            with_folder = start < len(parts) - 1 or is_our_folder
            found = with_folder and self.on_windows in (None, origin) and self._descend(parts[start:])
            if found:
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
