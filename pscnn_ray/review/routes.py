"""The page can ask these things of the server. It keeps no answer, and draws from the replies alone."""

from typing import Any

import flask
import shapely
from flask import abort, request
from pydantic import BaseModel, FiniteFloat, NonNegativeInt
from xstatic.pkg import leaflet

from pscnn_ray.inventory.checks import ROUND
from pscnn_ray.inventory.inventory import totals_of
from pscnn_ray.inventory.outlines import EARTH
from pscnn_ray.inventory.responses import faint_outline
from pscnn_ray.report.quote import quote_of
from pscnn_ray.review import actions, cards, shapes
from pscnn_ray.review.history import Action, History
from pscnn_ray.review.questions import progress_of, to_teach
from pscnn_ray.review.replies import image, report_of
from pscnn_ray.review.review import Review
from pscnn_ray.review.tiles import Tiles
from pscnn_ray.review.worklist import Worklist
from pscnn_ray.review.worlds import World, worlds_of
from pscnn_ray.store.output import recorded

Json = dict[str, Any]
CARDS_A_DECK = 24


class Place(BaseModel):
    """A point on the page's map."""

    world: int
    lon: FiniteFloat
    lat: FiniteFloat


class View(BaseModel):
    """What the page's map shows."""

    world: int
    west: FiniteFloat
    south: FiniteFloat
    east: FiniteFloat
    north: FiniteFloat
    only: shapes.Filter


class Step(BaseModel):
    """A step from one find to the next, or back."""

    only: shapes.Filter
    step: int
    id: str = ""
    area_m2: FiniteFloat = 0


class Listing(BaseModel):
    """A page of the user's answers."""

    page: NonNegativeInt
    # These are answers, with commas between them. Empty means all.
    only: str


class SiteConfirmation(actions.Request):
    """The user's word that the map is right at a place of the worklist."""

    id: str
    # These are the ids of the arrays that the page showed.
    shown: list[str]


def routes_of(review: Review) -> flask.Blueprint:
    """Return all the routes of one map's review."""
    routes = flask.Blueprint("review", __name__, leaflet.BASE_DIR, "/leaflet")
    history, worlds = History(review), worlds_of(review.map.about)
    _add_cards(routes, review)
    _add_map(routes, review, worlds)
    _add_actions(routes, history, worlds)
    worklist = Worklist(review)
    _add_worklist(routes, history, worklist, worlds)

    @routes.get("/")
    def index() -> flask.Response:
        return flask.current_app.send_static_file("index.html")

    @routes.get("/setting")
    def setting() -> Json:
        """Tell the page what no answer changes."""
        home = next(iter(worlds.values())).focus()
        return {"name": review.map.folder.rpartition("/")[2], "home": home}

    @routes.get("/stamp")
    def stamp() -> Json:
        return {"stamp": review.stamp}

    @routes.get("/status")
    def status() -> Json:
        with review.lock:
            stamp, inventory = review.stamp, review.inventory
            summary = totals_of(inventory.installations) | {"estimate": inventory.estimate}
            return {
                "stamp": stamp,
                "quote": quote_of(summary)._asdict(),
                "teaching": progress_of(inventory)._asdict(),
                "is_new": inventory.history.empty,
                "has_checks": inventory.checks is not None,
                "has_worklist": len(worklist.rows) > 0,
                "saved": review.is_saved,
                "undo": history.done[-1].words if history.done else "",
                "redo": history.undone[-1].words if history.undone else "",
            }

    @routes.get("/report")
    def report() -> flask.Response:
        return report_of(review.map.folder)

    return routes


def _add_cards(routes: flask.Blueprint, review: Review) -> None:
    @routes.get("/teach")
    def teach() -> Json:
        inventory = review.inventory
        chosen = to_teach(inventory, review.map.min_score(inventory.options), CARDS_A_DECK)
        return {"ids": inventory.ids[chosen].tolist()}

    @routes.get("/answers")
    def answers() -> Json:
        """List a page of the user's answers, from the latest on."""
        asked, latest = Listing.model_validate(request.args.to_dict()), review.inventory.latest_answers
        ids = (latest[latest.isin(asked.only.split(","))] if asked.only else latest).index[::-1]
        page = min(asked.page, max(0, len(ids) - 1) // CARDS_A_DECK)
        shown = ids[page * CARDS_A_DECK : (page + 1) * CARDS_A_DECK].tolist()
        return {"ids": shown, "page": page, "first": page * CARDS_A_DECK + 1, "count": len(ids)}

    @routes.get("/cards")
    def some_cards() -> Json:
        inventory = review.inventory
        outlines = map(inventory.outline_of, request.args.getlist("id"))
        return {"cards": [cards.card(inventory, own) for own in outlines if own is not None]}

    @routes.get("/pictures/<any('1', '3', '9'):zoom>/<path:name>")
    def picture(zoom: str, name: str) -> flask.Response:
        inventory = review.inventory
        outline = inventory.outline_of(name)
        return abort(404) if outline is None else image(cards.picture(inventory, outline, int(zoom)))


def _add_map(routes: flask.Blueprint, review: Review, worlds: dict[str, World]) -> None:
    stored, about = review.map.stored, review.map.about
    tiles, numbered = Tiles(stored, about), list(worlds.values())

    @routes.get(
        "/tiles/<int:world>/<int(max=26):zoom>/<int(max=67108864):column>/<int(max=67108864):row>"
    )
    def tile(world: int, zoom: int, column: int, row: int) -> flask.Response:
        return image(tiles.tile(_world(numbered, world), zoom, column, row))

    @routes.get("/shapes")
    def outlines() -> Json:
        asked = View.model_validate(request.args.to_dict())
        box = shapely.box(asked.west, asked.south, asked.east, asked.north)
        return shapes.in_view(review.inventory, _world(numbered, asked.world), box, asked.only)

    @routes.get("/neighbour")
    def neighbour() -> Json:
        asked = Step.model_validate(request.args.to_dict())
        return shapes.neighbour(
            review.inventory, worlds, asked.only, asked.id, asked.area_m2, asked.step
        )

    @routes.get("/ground")
    def ground() -> Json:
        """Say whether a place was mapped, and give the network's faint outline there."""
        asked = Place.model_validate(request.args.to_dict())
        world = _world(numbered, asked.world)
        point = world.from_page(shapely.Point(asked.lon, asked.lat))
        spot = review.map.placer.surveyed.spot_at(point, world.name)
        faint = spot and faint_outline(stored, about, spot.part, spot.source, spot.pixel)
        if not (spot and faint):
            return {"is_mapped": bool(spot)}
        on_page = world.to_page(spot.source.grid.place(faint, about.crs))
        return {"is_mapped": True, "outline": shapely.geometry.mapping(on_page)}

    @routes.get("/square")
    def square() -> Json:
        """Describe the square with an `id`, or else the next to check, if any is left."""
        name = request.args.get("id")
        waiting = [actions.square_named(review, name)] if name else review.waiting_squares()
        if not waiting:
            return {"square": None}
        own, world = waiting[0], worlds[waiting[0].world]
        first = own.position - own.position % ROUND
        return {
            "square": {
                "id": own.id,
                "number": own.position + 1,
                "round": own.position // ROUND + 1,
                "in_round": [own.position - first + 1, min(ROUND, len(own.checks.squares) - first)],
                "answer": own.checks.answers[own.position],
                "arrays": own.arrays["id"].tolist(),
                "geometry": shapely.geometry.mapping(world.to_page(own.shape)),
                "focus": world.focus(own.shape),
            }
        }


def _add_actions(routes: flask.Blueprint, history: History, worlds: dict[str, World]) -> None:
    review, numbered = history.review, list(worlds.values())

    def told(action: Action | None) -> Json:
        return {"words": action.words, "scene": action.scene} if action else {}

    @routes.post("/answer")
    def answer() -> Json:
        actions.answer(history, actions.Answers.model_validate(request.json))
        return {}

    @routes.post("/draw")
    def draw() -> Json:
        asked = actions.Outline.model_validate(request.json)
        return {"id": actions.draw(history, _world(numbered, asked.world), asked)}

    @routes.post("/confirm")
    def confirm() -> Json:
        return actions.confirm(history, worlds, actions.Confirmation.model_validate(request.json))

    @routes.post("/undo")
    def undo() -> Json:
        return told(history.undo())

    @routes.post("/redo")
    def redo() -> Json:
        return told(history.redo())

    @routes.post("/save")
    def save() -> Json:
        review.save()
        return {
            "folder": review.map.folder,
            "files": list(recorded(review.map.folder)[1]["tables"].written or ()),
        }


def _add_worklist(
    routes: flask.Blueprint, history: History, worklist: Worklist, worlds: dict[str, World]
) -> None:
    @routes.get("/site")
    def site() -> Json:
        """Describe the place with an `id`, or else the one that lies a `step` `from` another."""
        asked, finding = request.args, request.args.get("finding", "")
        with history.review.lock:
            name = asked.get("id") or worklist.neighbour(
                finding, asked.get("from", ""), asked.get("step", 0, int)
            )
            return {"site": name and worklist.describe(name, finding, worlds[EARTH])}

    @routes.post("/confirm-site")
    def confirm_site() -> Json:
        asked = SiteConfirmation.model_validate(request.json)
        with history.review.lock:
            history.do("your check of a place", asked.scene, worklist.confirmed(asked.id, asked.shown))
        return {}


def _world(numbered: list[World], number: int) -> World:
    return numbered[number] if 0 <= number < len(numbered) else abort(404)
