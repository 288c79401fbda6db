"""A map remembers its inputs, so that it can be reviewed and summed without being told again."""

from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Self

from pydantic import BaseModel
from rasterio.windows import Window

from pscnn_ray import files
from pscnn_ray.imagery.mosaic import Mosaic
from pscnn_ray.imagery.source import Source
from pscnn_ray.store.parts import Parts
from pscnn_ray.store.versions import read_versioned, write_versioned


class MappedFile(BaseModel):
    """One of a map's inputs."""

    source: Source
    # Its mask has this name.
    name: str
    # A stamp is a file's size and time of change. These are its own, and those of the files that it
    # draws its pixels from.
    stamps: dict[str, str]
    extent: tuple[int, int, int, int]

    @property
    def window(self) -> Window:
        """The window around all of it that was mapped."""
        return Window(*self.extent)

    @property
    def identity(self) -> str:
        """A digest that changes with the file, and with how it is read."""
        return "file-" + files.digest([self.source.to_json(), self.stamps])


class About(BaseModel):
    """What `parts/about.json` holds."""

    files: list[MappedFile]
    rejected: dict[str, str]
    inputs: int
    white: float
    warnings: list[str]
    model: str
    model_checksum: str | None = None
    min_confidence: float
    min_score: float
    crs: str | None
    imagery_km2: float
    precision: str

    @cached_property
    def by_path(self) -> dict[str, MappedFile]:
        return {file.source.path: file for file in self.files}

    @property
    def sources(self) -> list[Source]:
        return [file.source for file in self.files]

    @cached_property
    def mosaic(self) -> Mosaic:
        return Mosaic(self.sources)

    @property
    def unplaced(self) -> dict[str, Source]:
        """The files with no georeference, by their paths."""
        return {source.path: source for source in self.sources if not source.grid.crs}

    @property
    def is_mixed(self) -> bool:
        """Whether some of the files have a georeference and others have none."""
        return bool(self.crs and self.unplaced)

    def changed_files(self, sources: Collection[str] | None = None) -> dict[str, str]:
        """Say which files behind some sources, or all, "moved" or "changed" since they were mapped."""
        mapped = self.files if sources is None else map(self.by_path.__getitem__, sources)
        then = {path: stamp for file in mapped for path, stamp in file.stamps.items()}
        with ThreadPoolExecutor(16) as threads:  # Most of a request to S3 is waiting.
            now = dict(zip(then, threads.map(files.stamp, then), strict=True))
        return {
            path: "moved" if stamp == files.MISSING else "changed"
            for path, stamp in now.items()
            if stamp != then[path]
        }

    def write(self, stored: Parts) -> None:
        write_versioned(stored.about, self.model_dump(mode="json"))

    @classmethod
    def read(cls, stored: Parts) -> Self:
        return cls.model_validate(read_versioned(stored.about))
