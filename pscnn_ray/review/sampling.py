"""This file freezes a map, and draws the order in which its squares are checked."""

from functools import cached_property

import numpy as np
import pandas as pd

from pscnn_ray import files
from pscnn_ray.arrays import Array
from pscnn_ray.inventory.checks import ROUND, Checks
from pscnn_ray.inventory.finished import FinishedMap
from pscnn_ray.inventory.inventory import Inventory
from pscnn_ray.inventory.log import DRAWN, NO, YES, Log
from pscnn_ray.inventory.outlines import overlaps
from pscnn_ray.inventory.samples import Sample
from pscnn_ray.inventory.squares import Squares, cut_into_squares
from pscnn_ray.method.estimate import random_ranks, weights_of

# Even a sure find's outline is wrong by about this share of its area.
OUTLINE_ERROR = 0.15


class Sampler:
    """What draws a map's sample. A `seed` fixes the order of its squares."""

    def __init__(self, finished: FinishedMap, seed: int | None) -> None:
        self.map, self.rng = finished, np.random.default_rng(seed)

    def checks(self, inventory: Inventory, square: str = "") -> Checks:
        """Return the checks of the map's one sample.

        Until its first square is answered, teaching gets it drawn anew, unless the caller already holds
        the id of a `square` of it.
        """
        if inventory.checks:
            return inventory.checks
        names = self.map.samples.names()
        sample = self.map.samples.load(names[-1]) if names else None
        if sample is None or not (square or self._is_fresh(sample, inventory)):
            sample = self._draw(inventory)
            used = {row.sample for row in Log(self.map.folder).read()}
            files.remove([self.map.stored.sample(name) for name in names if name not in used])
        return Checks(sample, inventory.history, inventory.installations)

    def _is_fresh(self, sample: Sample, inventory: Inventory) -> bool:
        """Say whether each correction since it was drawn may be part of checking its first round."""
        since = inventory.history.iloc[sample.corrections :]
        in_round = overlaps(since, sample.squares.frame.iloc[:ROUND])["one"].nunique()
        return sample.basis == self._basis(inventory) and in_round == np.sum(since["area_m2"] > 0)

    def _basis(self, inventory: Inventory) -> str:
        return files.digest([self.map.stages["about"].recipe, self.map.min_score(inventory.options)])

    @cached_property
    def ground(self) -> Squares:
        return Squares(self.map.about, cut_into_squares(self.map.stored, self.map.about))

    def _draw(self, inventory: Inventory) -> Sample:
        squares = frozen(self.ground, inventory)
        squares["rank"] = random_ranks(squares["weight"].to_numpy(), self.rng)
        in_order = squares.sort_values("rank", kind="stable")
        return self.map.samples.add(in_order, self._basis(inventory), len(inventory.history))


def frozen(ground: Squares, inventory: Inventory) -> pd.DataFrame:
    """Return the squares with what the map holds in each, the `doubt` of that, and their `weight`."""
    installations = inventory.installations
    squares = ground.frame.join(ground.contents(installations))
    area_m2 = installations["area_m2"].to_numpy()
    is_confirmed = installations["verdict"].isin([YES, DRAWN])
    doubtful_m2 = ground.spread(
        ground.shares(installations), area_m2 * np.where(is_confirmed, OUTLINE_ERROR, 1)
    )
    squares["doubt"] = (doubtful_m2 / squares["area_m2"]).fillna(0)
    squares["weight"] = weights_of(_hints_of(ground, inventory), squares["ground_m2"].to_numpy())
    return squares


def _hints_of(ground: Squares, inventory: Inventory) -> Array:
    """Guess how wrong the map may be in each square, in m².

    That is the U-Net's response outside the finds, and its doubt inside those that are kept. A find that
    the user has answered leaves no doubt but that of its outline.
    """
    candidates = inventory.candidates
    area_m2, confidence = candidates["area_m2"].to_numpy(), candidates["confidence"].to_numpy()
    is_answered, shares = np.isin(inventory.given, (YES, NO)), ground.shares(candidates)
    explained = ground.spread(shares, area_m2 * confidence * (inventory.kept | is_answered))
    doubt = OUTLINE_ERROR + np.where(is_answered, 0, 1 - confidence)
    unexplained = np.maximum(0, ground.frame["response_m2"].to_numpy() - explained)
    return np.asarray(unexplained + ground.spread(shares, area_m2 * doubt * inventory.kept))
