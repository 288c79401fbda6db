"""Random corrections, edits, remaps and failures, against a plain model of the rule."""

import tempfile
from contextlib import suppress
from pathlib import Path
from unittest import mock

import geopandas
import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from pscnn_ray import map_images, open_review, totals
from tests.commands.test_totals import layer, sheet
from tests.inventory.test_corrections import inventory
from tests.inventory.test_edits import read, with_shape, write
from tests.inventory.test_writing import failing_at, full_disk
from tests.support import (
    BLUE,
    GROUND,
    NORTH_UP,
    PIXEL_M2,
    colour_model,
    edit_json,
    load,
    on_ground,
    save,
)

# The street is a row of plots, and each holds one array at most. So the rule is a dict by plot.
PLOTS, SIDE = 6, 48
# Each core is clearly blue, and its rim of a pixel faintly. One plot is bare, and one array small.
CORES = {0: 14, 1: 16, 2: 12, 3: 7, 5: 18}
CUTS = {"usual": (0.5, 2), "generous": (0.05, 2), "only large": (0.5, 8)}
BOUNDARIES = {"all": range(PLOTS), "west": range(3), "east": range(3, PLOTS)}
plots, sides = st.integers(0, PLOTS - 1), st.sampled_from([9, 13, 22])


def square(plot, side):
    """Its left, top, right and bottom, in pixels."""
    left, top = SIDE * plot + (SIDE - side) // 2, (SIDE - side) // 2
    return left, top, left + side, top + side


def paint(image, box, value):
    image[box[1] : box[3], box[0] : box[2]] = value


def plot_of(shape):
    return int((~NORTH_UP @ shape.centroid.coords[0])[0] // SIDE)


class Walk(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.scratch = tempfile.TemporaryDirectory()
        self.folder = Path(self.scratch.name)
        pixels = np.full((SIDE, SIDE * PLOTS, 3), GROUND, np.uint8)
        for plot, side in CORES.items():
            paint(pixels, square(plot, side + 2), (100, 100, 152))
            paint(pixels, square(plot, side), BLUE)
        self.image, self.out = save(self.folder / "a.tif", pixels), self.folder / "out"
        # At a `min_score` of 0, teaching drops nothing, so what the model keeps is known.
        self.model = colour_model(self.folder / "model", resolution_m=0.3, min_confidence=0, min_score=0)
        self.districts = layer(
            self.folder / "plots.gpkg",
            [on_ground(SIDE * n, 0, SIDE * (n + 1), SIDE) for n in range(PLOTS)],
        )
        self.said = {plot: [] for plot in range(PLOTS)}
        """For each plot, the corrections that stand, as an id, a verdict and a square."""
        self.copies = []
        self.remap("usual", "all")

    def teardown(self):
        self.scratch.cleanup()

    def found(self, plot):
        threshold, min_area_m2 = CUTS[self.cut]
        side = plot in CORES and CORES[plot] + 2 * (threshold < 0.5)
        return square(plot, side) if side**2 * PIXEL_M2 >= min_area_m2 else None

    def expected(self, plot):
        """The rule: the last correction, or else the model, and nothing outside the boundary."""
        if plot not in BOUNDARIES[self.boundary]:
            return None
        _, verdict, box = self.said[plot][-1] if self.said[plot] else (None, None, self.found(plot))
        return (verdict, box) if box and verdict != "no" else None

    def say(self, plot, name, verdict, box):
        self.said[plot] = [own for own in self.said[plot] if own[0] != name or own[1] == "no"] + [
            (name, verdict, box)
        ]

    def id_at(self, plot):
        return next(
            name for name, shape in inventory(self.out).geometry.items() if plot_of(shape) == plot
        )

    @rule(cut=st.sampled_from(list(CUTS)), boundary=st.sampled_from(list(BOUNDARIES)))
    def remap(self, cut, boundary):
        self.cut, self.boundary, inside = cut, boundary, BOUNDARIES[boundary]
        edit_json(self.model / "model.json", threshold=CUTS[cut][0], min_area_m2=CUTS[cut][1])
        within = layer(
            self.folder / f"{boundary}.gpkg",
            [on_ground(SIDE * inside[0], 0, SIDE * (inside[-1] + 1), SIDE)],
        )
        map_images(self.image, model=self.model, out=self.out, within=within, overwrite=True)

    @rule(plot=plots, answer=st.sampled_from(["yes", "no"]))
    def answer(self, plot, answer):
        if self.expected(plot):
            (verdict, box), name = self.expected(plot), self.id_at(plot)
            open_review(self.out).answer({name: answer})
            self.say(plot, name, "drawn" if (verdict, answer) == ("drawn", "yes") else answer, box)

    def may_draw(self, plot):
        # A drawing on a bare plot hides no ground but its own, so the model couldn't stay this plain.
        return plot in BOUNDARIES[self.boundary] and (
            plot not in CORES or self.said[plot] or self.found(plot)
        )

    @rule(plot=plots, side=sides)
    def draw(self, plot, side):
        if self.may_draw(plot):
            self.say(
                plot,
                open_review(self.out).draw(on_ground(*square(plot, side))),
                "drawn",
                square(plot, side),
            )

    @rule(plot=plots)
    def undo(self, plot):
        if self.said[plot] and plot in BOUNDARIES[self.boundary]:
            name = self.said[plot][-1][0]
            open_review(self.out).answer({name: None})
            self.said[plot] = [own for own in self.said[plot] if own[0] != name]

    @rule(plot=plots, side=st.one_of(st.none(), sides))
    def edit_the_geopackage(self, plot, side):
        frame, now = read(self.out), self.expected(plot)
        self.copies.append((self.out / "installations.gpkg").read_bytes())
        if now and now[1] != square(plot, side or 0):
            own = frame.id == (name := self.id_at(plot))
            if side:
                frame.loc[own, "geometry"] = on_ground(*square(plot, side))
            write(self.out, frame if side else frame[~own])
            self.say(plot, name, "drawn" if side else "no", square(plot, side) if side else now[1])
        elif side and not now and self.may_draw(plot) and len(frame):
            write(self.out, with_shape(frame, on_ground(*square(plot, side))))
            totals(self.out)
            self.say(plot, self.id_at(plot), "drawn", square(plot, side))

    @precondition(lambda self: self.copies)
    @rule()
    def restore_an_old_copy(self):
        (self.out / "installations.gpkg").write_bytes(self.copies[0])

    @rule(plot=plots, number=st.integers(0, 16))
    def answer_and_fail_to_save(self, plot, number):
        self.answer(plot, "no")
        with failing_at(number, full_disk), suppress(OSError):
            open_review(self.out).save()
        geopandas.read_file(self.out / "installations.gpkg")
        load(self.out / "masks/a.tif")

    @invariant()
    def every_view_agrees_with_the_rule(self):
        summary = totals(self.out, by=self.districts)
        expected = {plot: own for plot in range(PLOTS) if (own := self.expected(plot))}
        areas = {plot: (box[2] - box[0]) ** 2 * PIXEL_M2 for plot, (_, box) in expected.items()}
        for frame in (inventory(self.out), read(self.out)):
            assert sorted(map(plot_of, frame.geometry)) == list(expected)
            for row in frame.fillna({"verdict": ""}).itertuples():
                verdict, box = expected[plot_of(row.geometry)]
                assert row.verdict == (verdict or "")
                assert row.geometry.hausdorff_distance(on_ground(*box)) < 1e-6
        assert (summary["installations"], summary["area_m2"]) == (
            len(areas),
            pytest.approx(sum(areas.values())),
        )
        mask = np.zeros((SIDE, SIDE * PLOTS), bool)
        for _, box in expected.values():
            paint(mask, box, True)
        np.testing.assert_array_equal(load(self.out / "masks/a.tif") == 1, mask)
        by_district = [float(row["area_m2"] or 0) for row in sheet(self.out / "districts.csv")]
        assert by_district == pytest.approx([areas.get(plot, 0) for plot in range(PLOTS)])


@pytest.mark.parametrize("walks", [2, pytest.param(12, marks=pytest.mark.slow)])
def test_the_inventory_follows_the_rule(walks):
    # Embedding the page's font would take half of the time, and the page has tests of its own.
    with mock.patch("pscnn_ray.report.paper.Paper.as_pdf", return_value=b"%PDF"):
        run_state_machine_as_test(Walk, settings=settings(max_examples=walks, stateful_step_count=20))
