"""A command works in stages, and its folder keeps a record of each."""

import re
from collections.abc import Callable
from fnmatch import translate
from typing import Any

from pydantic import BaseModel

# A recipe is all that a result depends on, with the recipes of the stages that it is made from.
Recipe = dict[str, Any]
PART = "part-" + "[0-9]" * 6


class Stage(BaseModel):
    """One stage, as it is planned or as it was recorded."""

    # The recipe is `None` once the stage is being discarded.
    recipe: Recipe | None
    # It may write these files, whose paths start from the folder.
    files: list[str] = []
    # It may also write what matches these globs.
    patterns: list[str] = []
    # It needs what matches these globs only until it is done.
    scratch: list[str] = []
    # Only `--overwrite` discards a costly stage.
    costly: bool = False
    # The files of a swapped stage stay, even when they are out of date, until new ones are complete.
    swapped: bool = False
    # These name what its files hold, such as a digest of each mask's content.
    fingerprints: dict[str, str] = {}
    # Once it is done, this has each file's checksum, or `None` for one that may have been edited since.
    written: dict[str, str | None] | None = None

    def claims(self) -> Callable[[str], bool]:
        """Return a test of whether a file is this stage's own."""
        if self.written is not None:
            return self.written.__contains__
        exact, globs = set(self.files), matching([*self.patterns, *self.scratch])
        return lambda name: name in exact or globs(name)

    def is_made_from(self, other: "Stage") -> bool:
        """Say whether this stage depends on all that the other does."""
        return (self.recipe or {}).items() >= (other.recipe or {}).items()


# Stages go by name, in the order in which they run.
Stages = dict[str, Stage]


def matching(globs: list[str]) -> Callable[[str], bool]:
    """Return a test of whether a name matches any of the globs."""
    pattern = re.compile("|".join(map(translate, globs)) or "(?!)")
    return lambda name: bool(pattern.match(name))
