"""Changes between two years: their rules, their review and their sums."""

import geopandas
import pandas as pd
import pytest
import shapely

from pscnn_ray import InputError, changes, map_images, open_review, totals
from tests.commands.test_page_to_hand_on import text_of
from tests.review.test_page import TABLET
from tests.review.user import User
from tests.support import BLUE, GROUND, PIXEL_M2, UTM, on_ground, pscnn, read_json, save, street


@pytest.fixture
def years(model, tmp_path):
    """Along a street: a new array, a removed one, one that has shrunk, and one in both years."""
    later, _ = street(columns=4, rows=1)
    later[16:48] = GROUND
    earlier = later.copy()
    later[20:40, 20:50] = earlier[20:30, 84:104] = earlier[20:40, 140:180] = later[20:40, 140:155] = BLUE
    later[20:30, 212:232] = earlier[20:30, 212:232] = BLUE
    for name, image in (("earlier", earlier), ("later", later)):
        map_images(save(tmp_path / f"{name}.tif", image), model=model, out=tmp_path / name, tilt=0)

    def compare():
        changes(tmp_path / "earlier", tmp_path / "later", out=tmp_path / "out")
        return written(tmp_path / "out")

    return compare


def written(folder):
    table = geopandas.read_parquet(folder / "changes.parquet")
    return table.iloc[table.bounds["minx"].argsort()].reset_index(drop=True)


def test_rows_have_an_id_and_a_power_and_are_summed_between_dated_flights(years, tmp_path):
    table, kwp = years(), 0.17 * PIXEL_M2
    assert table["change"].tolist() == ["new", "removed", "shrunk", "same"]
    assert table["change_kwp"].tolist() == pytest.approx(
        [600 * kwp, -200 * kwp, -500 * kwp, 0], rel=1e-3
    )
    assert table["id"].tolist() == years()["id"].tolist()
    assert "new, which makes +9 kWp" in (tmp_path / "out/report.html").read_text()

    wards = [on_ground(0, 0, 128, 64), on_ground(128, 0, 256, 64), on_ground(300, 0, 400, 64)]
    geopandas.GeoDataFrame({"name": ["West", "East", "Afar"]}, geometry=wards, crs=UTM).to_file(
        tmp_path / "d.gpkg"
    )
    totals(tmp_path / "earlier", flown="2022-05-01")
    totals(tmp_path / "later", flown="2024-05-01")
    pscnn("totals", tmp_path / "out", "--by", tmp_path / "d.gpkg", "--kwh-per-kwp", 1000)
    sums = pd.read_csv(tmp_path / "out/districts.csv")
    assert sums["change_kwp"][:2].tolist() == pytest.approx([400 * kwp, -500 * kwp], rel=1e-3)
    assert sums["change_kwp"].isna().tolist() == [False, False, True]
    text = text_of(tmp_path / "out")
    for words in (
        "1 May 2022 and 1 May 2024",
        "West 1 0 9 3 +6",
        "East 0 0 0 8 −8",
        "−2 kWp",
        "over 2.0 years",
    ):
        assert words in text
    assert "later map" in pscnn("totals", tmp_path / "out", "--tilt", 30, code=2).stderr


def test_yes_in_one_year_and_no_in_the_other_is_never_the_same(years, tmp_path):
    for name, answer in (("earlier", "no"), ("later", "yes")):
        rows = (review := open_review(tmp_path / name)).next(9)
        review.answer(
            {max(rows, key=lambda row: shapely.from_wkb(row["geometry"]).bounds[0])["id"]: answer}
        )
    assert years().iloc[-1][["change", "earlier_area_m2"]].tolist() == ["uncertain", 0]


def test_an_array_with_its_roofs_edges_is_new_once_a_person_has_denied_the_earlier_one(model, tmp_path):
    later, _ = street(columns=4, rows=1)
    earlier = later.copy()
    later[16:48, :64] = earlier[16:48, :64] = GROUND
    later[20:40, 20:50], earlier[20:40, 20:50] = BLUE, (215, 220, 225)
    for name, image in (("earlier", earlier), ("later", later)):
        map_images(save(tmp_path / f"{name}.tif", image), model=model, out=tmp_path / name)

    def found():
        changes(tmp_path / "earlier", tmp_path / "later", out=tmp_path / "out")
        return written(tmp_path / "out")["change"][0]

    assert found() == "uncertain"
    review = open_review(tmp_path / "earlier")
    review.answer({review.draw(on_ground(20, 20, 50, 40)): "no"})
    assert found() == "new"


def test_decisions_count_and_outlast_other_outlines(years, tmp_path):
    new, removed, shrunk, _ = years()["id"]
    review = open_review(tmp_path / "out")
    assert [row["id"] for row in review.next()] == [new, shrunk, removed]
    review.answer({new: "no_array", removed: "yes", shrunk: "no"})
    review.answer({shrunk: None})
    with pytest.raises(InputError, match='can\'t be "new"'):
        review.answer({removed: "new"})
    assert totals(tmp_path / "out")["change_kwp"] == pytest.approx(-700 * 0.17 * PIXEL_M2, rel=1e-3)

    open_review(tmp_path / "later").draw(on_ground(20, 20, 52, 41))
    table = years()
    assert table["id"][0] != new
    assert table["change"].tolist() == ["no_array", "removed", "shrunk", "same"]
    assert table["confirmed"].tolist() == [True, True, False, False]
    assert not (tmp_path / "out/summary.pdf").exists()


@pytest.mark.parametrize("hand", ["mouse", "keys", "touch"])
def test_the_page_shows_both_years_and_takes_each_decision(hand, years, page, link_to, tmp_path):
    years()
    user = User(page.on_device(**TABLET) if hand == "touch" else page, link_to(tmp_path / "out"), hand)
    page = user.page
    user.reads("#task", "1 of 3: Is this array new?")
    left, right = (image.bounding_box() for image in page.locator("#years img").all())
    assert left["y"] == right["y"]
    assert left["x"] + left["width"] < right["x"]
    assert page.locator("figcaption").all_inner_texts() == ["Earlier: not mapped", "Later: 54 m²"]
    assert "decide removed" not in user.offered()
    user.press("toggleWider", "toggleOutlines", "decide no_array", "undo")
    user.reads("#task", "1 of 3")
    user.press(
        "confirm", "decide same", "decide uncertain", "step -1", "decide shrunk", "step 1", "save"
    )
    user.reads("#advice", "All are decided")
    assert written(tmp_path / "out")["change"].tolist() == ["new", "uncertain", "shrunk", "same"]
    assert read_json(tmp_path / "out/summary.json")["changes"]["new"]["confirmed"] == 1
    user.reads("#headline", "+2 kWp")
