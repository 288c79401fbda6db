"""`heading.json`: the title and the flight dates that the user gave to `totals`. They are remembered."""

import datetime
from collections.abc import Sequence
from typing import Self

from pydantic import BaseModel

from pscnn_ray import files
from pscnn_ray.errors import InputError
from pscnn_ray.store.about import About
from pscnn_ray.store.parts import Parts
from pscnn_ray.store.versions import read_versioned, write_versioned

Flown = str | datetime.date | Sequence[str | datetime.date]


class Heading(BaseModel):
    """The title and the dates of the page."""

    title: str = ""
    # A map has one date, and the changes between maps have two.
    flown: list[datetime.date] = []
    # This is a digest of the files that the date was given for.
    imagery: str = ""

    @classmethod
    def read(cls, folder: str) -> Self:
        """Return what was given last.

        A date is forgotten once other imagery is mapped into the folder.
        """
        path, imagery = f"{folder}/heading.json", _imagery_in(folder)
        heading = cls(**read_versioned(path)) if files.exists(path) else cls()
        if imagery in ("", heading.imagery):
            return heading
        return cls(title=heading.title, imagery=imagery)

    def updated(self, title: str | None, flown: Flown | None, flights: int) -> Self:
        """Return it with the values that are given.

        `flown` must hold as many dates as there are `flights`.
        """
        changes: dict[str, object] = {} if title is None else {"title": title}
        if flown:
            changes["flown"] = _dates_in(flown, flights)
        return self.model_copy(update=changes)

    def write(self, folder: str) -> None:
        if self != self.read(folder):
            write_versioned(f"{folder}/heading.json", self.model_dump(mode="json"))


def _imagery_in(folder: str) -> str:
    stored = Parts(folder)
    if not files.exists(stored.about):
        return ""
    return files.digest(file.identity for file in About.read(stored).files)


def _dates_in(flown: Flown, count: int) -> list[datetime.date]:
    several = [flown] if isinstance(flown, datetime.date) else flown
    given = several.split(",") if isinstance(several, str) else several
    example = "2025-06-30" if count == 1 else "2022-05-14,2025-06-30"
    fault = InputError(
        f'--flown "{flown}": is not {"a date" if count == 1 else "two dates"} (write {example})'
    )
    try:
        dates = [datetime.datetime.fromisoformat(str(text).strip()).date() for text in given]
    except ValueError:
        raise fault from None
    if len(dates) != count:
        raise fault
    return dates
