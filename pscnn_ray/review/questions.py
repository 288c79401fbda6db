"""This file chooses the candidates that Teach asks about, and says when it has asked enough."""

from itertools import islice
from typing import NamedTuple

import numpy as np
from more_itertools import roundrobin, unique_everseen

from pscnn_ray.arrays import Array
from pscnn_ray.inventory.inventory import Inventory
from pscnn_ray.inventory.log import NO, YES
from pscnn_ray.inventory.teaching import log_odds_of

# Teaching has settled when so many answers have moved less than this share of the kept area.
RECENT, LITTLE = 24, 0.03
# What it moved unseen must be as little, or else the user must have agreed with this share of the
# last so many of those that were shown.
AGREEMENT, SHOWN = 0.8, 15


def to_teach(inventory: Inventory, min_score: float, count: int) -> list[int]:
    """Choose in turn a doubtful candidate, a large kept one, and a large one that teaching moved."""
    taught, area_m2 = inventory.taught, inventory.candidates["area_m2"].to_numpy()
    margin = taught.log_odds - log_odds_of(min_score)
    # One that teaching would move, and has not, may be too large to move unasked.
    doubt = np.where((margin >= 0) == taught.kept, np.exp(-np.abs(margin)), 1)
    # By chance, so that a deck of cards is not all of one kind. The seed keeps it the same after a
    # reload.
    luck = np.random.default_rng(0).exponential(size=len(area_m2))
    is_open = inventory.given == ""

    def best(worth: Array, among: Array) -> list[int]:
        positions = np.flatnonzero(among)
        if len(positions) > count:  # Sorting them all would take longer than all the rest.
            positions = np.sort(positions[np.argpartition(-worth[positions], count)[:count]])
        return list(positions[np.argsort(-worth[positions], kind="stable")].tolist())

    kinds = (
        best(np.sqrt(area_m2) * doubt / luck, is_open),
        best(area_m2 * (1 + doubt), is_open & taught.kept),
        best(area_m2, is_open & taught.is_moved),
    )
    return list(islice(unique_everseen(roundrobin(*kinds)), count))


class Progress(NamedTuple):
    """Whether teaching has settled, and a line that tells the user so."""

    is_settled: bool
    advice: str


def progress_of(inventory: Inventory) -> Progress:
    """Judge whether more answers would still change much."""
    taught, given = inventory.taught, inventory.given
    so_far = f"{np.sum(given != ''):,} of {len(given):,} finds have an answer."
    if (given != "").all():
        return Progress(True, f"{so_far} Go on to Check, which looks for what was missed.")
    if np.isin(given, (YES, NO)).sum() < 2 * RECENT or len(taught.moved_m2) < 2 * RECENT:
        return Progress(False, f"{so_far} Each yes or no also teaches the model about the others.")

    kept_m2 = max(float(inventory.installations["area_m2"].sum()), 1)
    change = sum(taught.moved_m2[-RECENT:]) / kept_m2
    if change >= LITTLE:
        return Progress(False, f"{so_far} The last {RECENT} moved {change:.0%} of the area, so go on.")
    unseen = taught.is_moved & (given == "")
    is_little = inventory.candidates["area_m2"][unseen].sum() < LITTLE * kept_m2
    is_agreed = len(taught.agreed) >= SHOWN and np.mean(taught.agreed[-SHOWN:]) >= AGREEMENT
    if not (is_little or is_agreed):
        dropped, added = np.sum(unseen & ~taught.kept), np.sum(unseen & taught.kept)
        moved = f"Teaching has dropped {dropped:,} and added {added:,} that you haven't seen"
        return Progress(False, f"{so_far} {moved}. The next pictures show the largest.")
    return Progress(True, f"{so_far} Teaching has settled, so go on to Check.")
