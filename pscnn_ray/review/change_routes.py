"""The page of changes can ask these things of the server."""

from typing import Any

import flask
import pandas as pd
from flask import abort, request
from pydantic import BaseModel

from pscnn_ray import files
from pscnn_ray.analysis.changes import REAL_CHANGES, side_of
from pscnn_ray.report.changes import caption_of
from pscnn_ray.report.facts import signed
from pscnn_ray.report.facts_of_changes import flights_of
from pscnn_ray.review.cards import svg_path
from pscnn_ray.review.changes import ChangeReview, choices_for
from pscnn_ray.review.replies import image, report_of
from pscnn_ray.store.heading import Heading

PICTURE = 640
YEARS = ("earlier", "later")


class Decision(BaseModel):
    """What the user says of one change."""

    id: str
    change: str | None


def routes_of_changes(review: ChangeReview) -> flask.Blueprint:
    """Return all the routes of a review of changes."""
    routes, views = flask.Blueprint("changes", __name__), dict(zip(YEARS, review.views, strict=True))
    in_metres = review.table.set_index("id").geometry.to_crs(review.ground.crs)
    flights = flights_of(review.summary, Heading.read(review.folder))

    @routes.get("/")
    def index() -> flask.Response:
        return flask.current_app.send_static_file("changes.html")

    @routes.get("/change")
    def change() -> dict[str, Any]:
        """Describe the question at a `position`, or else the first open one from position `after` on."""
        questions = review.questions().reset_index(drop=True)
        open_ones, after = questions.index[~questions["confirmed"]], request.args.get("after", 0, int)
        first_open = next(
            iter([*open_ones[open_ones >= after], *open_ones]), min(after, len(questions) - 1)
        )
        position = request.args.get("position", int(first_open), int)
        counted = questions["change"].isin(REAL_CHANGES)
        return {
            "name": review.folder.rpartition("/")[2],
            "headline": f"Change: {signed(questions['change_kwp'].sum())} kWp",
            "progress": f"{(counted & questions['confirmed']).sum():,} of {counted.sum():,} changes "
            f"are confirmed",
            "saved": review.is_saved,
            "count": len(questions),
            "open": len(open_ones),
            "position": position,
            "row": describe(questions.iloc[position]) if 0 <= position < len(questions) else None,
        }

    def describe(row: pd.Series) -> dict[str, Any]:
        place = in_metres.get(row["id"]) or abort(409)
        frame = views["later"].frame(place, side_of(place), PICTURE)
        captions = [caption_of(year, row) for year in YEARS]
        if flights:
            captions = [f"{own}, flown {date}" for own, date in zip(captions, flights, strict=True)]
        return {
            "id": row["id"],
            "found": row["found"],
            "decision": row["change"] if row["confirmed"] else None,
            "choices": choices_for(row),
            "captions": captions,
            "place": files.digest([place.wkb]),  # A browser keeps a picture until this changes.
            "outline": svg_path(views["later"].in_frame(place, frame), PICTURE),
        }

    @routes.get("/pictures/<any(earlier, later):year>/<any('1', '3'):zoom>/<name>")
    def picture(year: str, zoom: str, name: str) -> flask.Response:
        place, view = in_metres.get(name) or abort(404), views[year]
        return image(view.mosaic.picture(view.frame(place, int(zoom) * side_of(place), PICTURE)))

    @routes.post("/decide")
    def decide() -> dict[str, Any]:
        asked = Decision.model_validate(request.json)
        review.answer({asked.id: asked.change})
        return {}

    @routes.post("/save")
    def save() -> dict[str, Any]:
        review.save()
        return {}

    @routes.get("/report")
    def report() -> flask.Response:
        return report_of(review.folder)

    return routes
