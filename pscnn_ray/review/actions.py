"""These are the user's actions on the page. Each can be undone, and is refused in plain words."""

from typing import Any, Literal

import shapely
from pydantic import BaseModel, FiniteFloat

from pscnn_ray.errors import InputError, counted
from pscnn_ray.inventory.drawing import drawing
from pscnn_ray.inventory.log import SQUARE_PREFIX
from pscnn_ray.inventory.outlines import polygons_of
from pscnn_ray.review.checking import Square
from pscnn_ray.review.history import History
from pscnn_ray.review.review import Review
from pscnn_ray.review.worlds import World

_WORDS = {"yes": "“Yes” on", "no": "“No” on", "unsure": "“Not sure” on", None: "removing your answer on"}


class Request(BaseModel):
    """What the page sends with any action. `scene` is what it showed then."""

    scene: dict[str, Any] = {}


class Answers(Request):
    """One answer to some finds, or `None` to take theirs back."""

    ids: list[str]
    answer: Literal["yes", "no", "unsure"] | None


class Outline(Request):
    """A drawn outline, in the page's coordinates."""

    world: int
    # These are as in GeoJSON, but a ring doesn't repeat its first corner.
    polygons: list[list[list[tuple[FiniteFloat, FiniteFloat]]]]
    replaces: str = ""


class Confirmation(Request):
    """The user's word that the map is right in a square."""

    square: str
    # These are the ids of the arrays that the page showed.
    shown: list[str]
    looked_twice: bool = False


def answer(history: History, asked: Answers) -> None:
    """Give one answer to some finds or to a square, or take their answers back."""
    review, words = history.review, _WORDS[asked.answer]
    with review.lock:
        inventory, subject = review.inventory, counted(len(asked.ids), "find")
        if len(asked.ids) == 1 and asked.ids[0].startswith(SQUARE_PREFIX):
            subject = f"square {square_named(review, asked.ids[0]).position + 1}"
            words = "“Can't tell” on" if asked.answer else words
        elif not all(
            name in inventory.ids or name in inventory.latest_answers.index for name in asked.ids
        ):
            raise InputError("That is no longer on the map. Reload the page.")
        corrections = review.corrections_for(dict.fromkeys(asked.ids, asked.answer))
        if len(corrections) == 1 and not corrections[0].id.startswith(SQUARE_PREFIX):
            subject = f"{corrections[0].area_m2:,.0f} m²" if corrections[0].area_m2 else "a mark"
        history.do(f"{words} {subject}", asked.scene, corrections)


def draw(history: History, world: World, asked: Outline) -> str:
    """Add an outline, and return its id."""
    review, surveyed = history.review, history.review.map.placer.surveyed
    polygons = [rings for rings in asked.polygons if rings and min(map(len, rings)) >= 3]
    on_page = shapely.MultiPolygon([(shell, holes) for shell, *holes in polygons])
    shape = polygons_of(world.from_page(on_page))
    if shape.is_empty:
        raise InputError("That outline has no area. Give it three corners or more, around the array.")
    if not surveyed.source_under(shape, world.name):
        raise InputError("That outline lies outside the ground that was mapped, so it can't count.")
    with review.lock:
        corrections = drawing(review.inventory, surveyed, shape, world.name, asked.replaces)
        history.do(f"your outline of {corrections[-1].area_m2:,.0f} m²", asked.scene, corrections)
    return corrections[-1].id


def confirm(history: History, worlds: dict[str, World], asked: Confirmation) -> dict[str, Any]:
    """Confirm a square. If it needs a second look first, return what to look at."""
    review = history.review
    with review.lock:
        square = square_named(review, asked.square)
        if not set(square.arrays["id"]) <= set(asked.shown):
            raise InputError("This square holds an array that wasn't shown. Look at all of it again.")
        changes = square.to_look_at_again()
        if len(changes) and not asked.looked_twice:
            effect_kwp = square.effect_m2() * square.inventory.options.kwp_per_ground_m2
            around = shapely.box(*changes.total_bounds)
            return {"effect_kwp": effect_kwp, "focus": worlds[square.world].focus(around)}
        history.do(f"your check of square {square.position + 1}", asked.scene, square.confirmed())
    return {}


def square_named(review: Review, name: str) -> Square:
    """Return the square with this id, or tell the page's user that it is gone."""
    try:
        return review.square(name)
    except InputError:
        raise InputError("That square is no longer in the sample. Open Check again.") from None
