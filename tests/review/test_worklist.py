"""The list by building, and the review that is aimed at it."""

import geopandas
import pandas as pd
import pytest

from pscnn_ray import map_images, open_review, totals
from tests.review.test_page import CORNERS, HOSTILE, started
from tests.support import NORTH_UP, UTM, on_ground, save, scene


@pytest.fixture
def lane(model, tmp_path):
    """Six plots, 45 m apart. An array of 200 pixels has 3.06 kWp."""
    boxes = [(40, 40, 10, 20), (55, 40, 10, 20), (40, 190, 10, 20), (40, 340, 30, 30), (40, 640, 10, 20)]
    boxes += [(55, 640, 10, 20), (40, 790, 10, 20)]
    out = tmp_path / "out"
    map_images(save(tmp_path / "a.tif", scene(120, 1000, boxes)[0]), model=model, out=out, tilt=0)
    houses = [on_ground(30 + 150 * n, 30, 80 + 150 * n, 80) for n in (0, 1, 2, 3, 5, 6)]
    addresses = [HOSTILE, "2 Lane", "=3+3", "4 Lane", "6 Lane", "7 Lane"]
    geopandas.GeoDataFrame({"address": addresses}, geometry=houses, crs=UTM).to_file(tmp_path / "b.gpkg")
    systems = [
        ("A", *NORTH_UP @ (200, 70), 2, 2015),
        ("B", *NORTH_UP @ (200, 70), 1, 2019),
        ("C", *NORTH_UP @ (355, 100), 4, 2015),  # In the garden.
        ("D", *NORTH_UP @ (500, 50), 20, 2015),
        ("E", *NORTH_UP @ (800, 50), 3, 2026),
        ("F", *NORTH_UP @ (100, 115), 1, 2015),
    ]
    pd.DataFrame(systems, columns=["unit", "X", "Y", "kWp", "year"]).to_csv(
        tmp_path / "r.csv", index=False
    )

    def worklist(**layers):
        layers = {"buildings": tmp_path / "b.gpkg"} | layers
        totals(out, register=tmp_path / "r.csv", flown="2025-06-01", **layers)
        return pd.read_csv(out / "worklist.csv")

    return out, worklist


def test_a_row_for_each_building_or_site_with_the_largest_gap_first(lane):
    out, worklist = lane
    table = worklist().round(1).fillna("")
    columns = ["address", "unit", "installations", "capacity_kwp", "registered_kwp", "finding"]
    assert table[columns].to_numpy().tolist() == [
        ["4 Lane", "D", 0, 0, 20, "not_found"],
        ["'=3+3", "C", 1, 13.8, 4, "larger_than_registered"],
        [HOSTILE, "", 2, 6.1, 0, "unregistered"],
        ["", "", 2, 6.1, 0, "unregistered"],
        ["6 Lane", "", 1, 3.1, 0, "unregistered"],
        ["", "F", 0, 0, 1, "not_found"],
        ["2 Lane", "A; B", 1, 3.1, 3, "matches"],
    ]
    assert table["registered_after_flight"].tolist() == [False] * 4 + [True] + [False] * 2
    assert not table["confirmed"].any()
    assert geopandas.read_file(out / "worklist.gpkg")["address"][1] == "=3+3"

    sites = worklist(buildings=None)
    assert sites["capacity_kwp"].sum() == pytest.approx(totals(out)["capacity_kwp"])
    assert sites["registered_kwp"].sum() == pytest.approx(28)


@pytest.mark.parametrize("hand", ["mouse", "keys"])
def test_the_review_goes_through_it_with_the_address_and_the_entry(hand, lane, page, link_to):
    out, worklist = lane
    worklist()
    user = started(page, link_to(out), hand)
    user.press("open worklist")
    for selector, words in (
        ("#task", "1 of 6: Registered, but not found"),
        ("#entry", "4 Lane"),
        ("#entry", "2015"),
    ):
        user.reads(selector, words)
    user.point_at(*CORNERS)
    user.press("keepDraft")
    assert "Mapped 0 kWp" not in page.inner_text("#advice")
    user.press("confirmSite")
    user.reads("#task", "2 of 6: Larger than registered")
    user.press("stepToSite 1")
    user.reads("#entry", HOSTILE)
    user.press("confirmSite", "undo")
    user.reads("#task", "3 of 6")
    assert "You have confirmed" not in page.inner_text("#advice")
    user.press("redo", "stepToSite -1")
    user.choose("#finding", "not_found")
    user.reads("#task", "2 of 2")
    user.press("confirmSite", "save")
    user.reads("#task", "Every such place is confirmed")
    user.press("open answers", "open worklist")  # The list outlasts Save.
    user.choose("#finding", "matches")
    user.reads("#entry", "2019")

    table = worklist().fillna("").set_index(["address", "unit"])
    assert set(table.index[table["confirmed"]]) == {("4 Lane", "D"), (HOSTILE, ""), ("", "F")}
    assert table["finding"]["4 Lane", "D"] == "matches"
    assert open_review(out).save()["installations"] == 8
