"""A command's stages, and the record that its folder keeps of each."""

import re
from collections.abc import Callable
from fnmatch import translate
from typing import Any

from pydantic import BaseModel

Recipe = dict[str, Any]
"""All that a result depends on, with the recipes of the stages that it is made from."""
PART = "part-" + "[0-9]" * 6


class Stage(BaseModel):
    recipe: Recipe | None
    """`None` once it is being discarded."""
    files: list[str] = []
    """What it may write, from the folder."""
    patterns: list[str] = []
    """More of those, as globs."""
    scratch: list[str] = []
    """Globs of what it needs only until it is done."""
    costly: bool = False
    """Only `--overwrite` discards it."""
    swapped: bool = False
    """Its files stay, even when they are out of date, until new ones are complete."""
    fingerprints: dict[str, str] = {}
    """Names for what its files hold, such as a digest of each mask's content."""
    written: dict[str, str | None] | None = None
    """Once it is done, each file's checksum. `None` for a file that may have been edited since."""

    def claims(self) -> Callable[[str], bool]:
        """Whether a file is this stage's own."""
        if self.written is not None:
            return self.written.__contains__
        exact, globs = set(self.files), matching([*self.patterns, *self.scratch])
        return lambda name: name in exact or globs(name)

    def is_made_from(self, other: "Stage") -> bool:
        return (self.recipe or {}).items() >= (other.recipe or {}).items()


Stages = dict[str, Stage]
"""By name, in the order in which they run."""


def matching(globs: list[str]) -> Callable[[str], bool]:
    pattern = re.compile("|".join(map(translate, globs)) or "(?!)")
    return lambda name: bool(pattern.match(name))
