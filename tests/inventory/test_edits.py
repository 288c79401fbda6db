"""Edits of `installations.gpkg`, made by GDAL as QGIS makes them."""

import shutil
import sqlite3
from contextlib import closing

import geopandas
import pandas as pd
import pytest
import shapely

from pscnn_ray import InputError, map_images, open_review, totals
from tests.commands.test_totals import layer, sheet
from tests.inventory.test_corrections import answer_first, inventory
from tests.support import PIXEL_M2, UTM, colour_model, load, on_ground, pscnn, save, scene, snapshot


def read(out, name="installations"):
    return geopandas.read_file(out / f"{name}.gpkg", layer="installations")


def write(out, frame, name="installations"):
    frame.to_file(out / f"{name}.gpkg", layer="installations")


def with_shape(frame, shape):
    return pd.concat([frame, geopandas.GeoDataFrame(geometry=[shape], crs=frame.crs)], ignore_index=True)


def test_deleted_reshaped_and_added_polygons_count_and_nothing_else_moves(city, tmp_path):
    frame = read(city.out)
    top, left, *_ = city.finds[20][0]
    reshaped = frame.index[frame.intersects(on_ground(left, top, left + 2, top + 2))][0]
    frame.loc[reshaped, "geometry"] = on_ground(left, top, left + 5, top + 6)
    others = frame.drop(index=reshaped)[15:]
    write(city.out, with_shape(pd.concat([others, frame.loc[[reshaped]]]), on_ground(50, 50, 60, 60)))
    everywhere = layer(tmp_path / "a.gpkg", [on_ground(0, 0, 640, 384)])
    assert (
        "17 corrections (15 deleted, 1 reshaped, 1 added)"
        in pscnn("totals", city.out, "--by", everywhere).stdout
    )
    area_m2, (district,) = others.area_m2.sum() + 130 * PIXEL_M2, sheet(city.out / "districts.csv")
    assert (district["installations"], float(district["area_m2"])) == ("46", pytest.approx(area_m2))
    assert load(city.out / "masks/street.tif").sum() * PIXEL_M2 == pytest.approx(area_m2)
    assert inventory(city.out).verdict[frame.id[reshaped]] == "drawn"
    assert "Took" not in pscnn("totals", city.out).stdout


def test_an_edit_in_place_counts_under_the_next_model_with_the_imagery_away_meanwhile(city, tmp_path):
    with closing(sqlite3.connect(city.out / "installations.gpkg")) as database, database:
        database.execute("delete from installations where fid <= 3")
    (tmp_path / "moved").mkdir()
    image = shutil.move(city.image, tmp_path / "moved")
    other = colour_model(tmp_path / "other", threshold=0.4, resolution_m=0.3)
    assert map_images(image, model=other, out=city.out, overwrite=True)["installations"] == 57


@pytest.mark.parametrize(
    "save_again",
    [
        lambda frame: frame,
        lambda frame: frame[::-1].to_crs(3857),
        lambda frame: frame.explode(),
        lambda frame: frame.set_geometry(frame.reverse().segmentize(1).set_precision(0.001).force_3d()),
        lambda frame: frame[["geometry"]],
        lambda frame: frame.rename(columns=lambda name: name if name == "geometry" else name.upper()),
        lambda frame: pd.concat([frame, frame[:2]]),
    ],
)
def test_a_copy_that_is_only_saved_again_changes_nothing(save_again, city):
    before = inventory(city.out)
    write(city.out, save_again(read(city.out)))
    totals(city.out, formats=["csv"])
    assert inventory(city.out).equals(before)
    assert not (city.out / "verdicts.csv").exists()


def test_a_copy_that_is_out_of_date_changes_nothing_but_its_own_edits_count_once(city):
    old, review = read(city.out), open_review(city.out)
    drawn = review.draw(on_ground(50, 50, 60, 60))
    review.answer({old.id[0]: "no"})
    now = review.save()
    write(city.out, old)
    assert totals(city.out) == now
    assert set(read(city.out).id) == set(inventory(city.out).index) >= {drawn}

    write(city.out, old[:-1])
    totals(city.out)
    assert old.id.iloc[-1] not in inventory(city.out).index
    review.answer({old.id.iloc[-1]: "yes"})
    write(city.out, old[:-1])
    totals(city.out)
    assert {drawn, old.id.iloc[-1]} <= set(inventory(city.out).index)
    # This leaves just the rows of an earlier edition, and is an edit all the same.
    write(city.out, read(city.out).query("id != @drawn"))
    assert totals(city.out)["edits"] == {"drawn": 0, "deleted": 1}


def test_edits_may_be_changed_and_undone_while_a_review_is_taking_them(city):
    confirmed, *_ = answer_first(city.out, "yes")
    (review := open_review(city.out)).save()
    frame, before = read(city.out), inventory(city.out)
    write(city.out, with_shape(frame[2:], on_ground(50, 50, 60, 60)))
    assert len(review.inventory.installations) == 59
    write(city.out, with_shape(frame[1:], on_ground(114, 50, 124, 60)))
    assert len(review.inventory.installations) == 60
    write(city.out, frame)
    review.save()
    assert inventory(city.out).drop(columns="score").equals(before.drop(columns="score"))
    assert before.verdict[confirmed] == "yes"


def test_the_users_columns_survive_rewrites_absences_old_copies_and_another_model(city, tmp_path):
    old, frame = read(city.out), read(city.out)
    frame["owner"], frame["meter"] = "=Müller", pd.array([2**60 + 1, None] * 30, "Int64")
    write(city.out, frame)
    answer_first(city.out, "no")
    totals(city.out, formats=["csv"])
    write(city.out, old)
    answer_first(city.out, "yes")
    totals(city.out, min_score=1)
    other = colour_model(tmp_path / "other", resolution_m=0.45)
    for _ in range(2):
        map_images(city.image, model=other, out=city.out, overwrite=True, formats=["csv"], tilt=_)
        assert set(read(city.out).owner) == {"=Müller"}
        first = sheet(city.out / "installations.csv")
        assert {(row["owner"], row["meter"]) for row in first} == {
            ("'=Müller", ""),
            ("'=Müller", str(2**60 + 1)),
        }
    write(city.out, read(city.out).drop(columns="owner"))
    totals(city.out)
    assert "owner" not in inventory(city.out)


def test_a_split_polygon_becomes_two_and_a_bow_tie_is_mended(model, tmp_path):
    out = tmp_path / "out"
    map_images(
        save(tmp_path / "a.tif", scene(boxes=[(10, 10, 20, 40)])[0], None, None), model=model, out=out
    )
    halves = pd.concat([read(out)] * 2).set_geometry(
        [shapely.box(10, 10, 28, 30), shapely.box(30, 10, 50, 30)]
    )
    with pytest.warns(UserWarning, match="crs"):
        write(out, with_shape(halves, shapely.Polygon([(60, 60), (80, 80), (80, 60), (60, 80)])))
    totals(out)
    assert sorted(inventory(out).area_m2 / 0.09) == pytest.approx([200, 360, 400])
    assert inventory(out).index.is_unique


def test_a_polygon_off_the_map_is_named_and_another_maps_file_counts_for_nothing(city, model, tmp_path):
    write(city.out, with_shape(read(city.out)[1:], on_ground(900, 0, 910, 10)))
    before = snapshot(city.out)
    with pytest.raises(
        InputError, match=r"installations\.gpkg: the shape at 9\.00.* no polygon on the ground"
    ):
        totals(city.out)
    assert snapshot(city.out) == before
    map_images(save(tmp_path / "b.tif", scene()[0], crs=UTM), model=model, out=tmp_path / "other")
    shutil.copyfile(tmp_path / "other/installations.gpkg", city.out / "installations.gpkg")
    said = pscnn("totals", city.out).stdout
    assert "nothing in it counts" in said
    assert "60 installations" in said
    assert (city.out / "set-aside/1/installations.gpkg").exists()
