"""What a map knows of its inputs, so that it can be reviewed and summed without being told again."""

from functools import cached_property
from typing import Self

from pydantic import BaseModel
from rasterio.windows import Window

from pscnn_ray import files
from pscnn_ray.imagery.source import Source
from pscnn_ray.store.parts import Parts
from pscnn_ray.store.versions import read_versioned, write_versioned


class MappedFile(BaseModel):
    source: Source
    name: str
    """What its mask is called."""
    stamps: dict[str, str]
    """Its own, and those of the files that it draws its pixels from."""
    extent: tuple[int, int, int, int]

    @property
    def window(self) -> Window:
        """Around all of it that was mapped."""
        return Window(*self.extent)

    @property
    def identity(self) -> str:
        return "file-" + files.digest([self.source.to_json(), self.stamps])


class About(BaseModel):
    files: list[MappedFile]
    rejected: dict[str, str]
    inputs: int
    white: float
    warnings: list[str]
    model: str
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

    def write(self, stored: Parts) -> None:
        write_versioned(stored.about, self.model_dump(mode="json"))

    @classmethod
    def read(cls, stored: Parts) -> Self:
        return cls.model_validate(read_versioned(stored.about))
