"""The user's word stands, under any model, cut, boundary or file."""

import csv
import shutil

import geopandas
import numpy as np
import pytest
import shapely

from pscnn_ray import InputError, __version__, changes, load_model, map_images, open_review, totals
from pscnn_ray.inventory.log import Log
from pscnn_ray.review.labels import tiles_of_corrections
from tests.commands.test_totals import layer, sheet
from tests.support import (
    BLUE,
    PIXEL_M2,
    check_a_round,
    colour_model,
    edit_json,
    load,
    on_ground,
    pscnn,
    read_json,
    rows,
    save,
    scene,
    snapshot,
    street,
)


def inventory(out):
    return geopandas.read_parquet(out / "installations.parquet").set_index("id")


def answer_first(out, *answers):
    ids = [row["id"] for row in rows(out / "candidates.parquet")][: len(answers)]
    open_review(out).answer(dict(zip(ids, answers, strict=True)))
    return ids


def test_a_drawn_array_counts_in_every_total_mask_and_label(city, tmp_path):
    review, before = open_review(city.out), read_json(city.out / "summary.json")
    name = review.draw(outline := on_ground(50, 50, 60, 62))
    summary = totals(
        city.out, by=layer(tmp_path / "a.gpkg", [on_ground(48, 48, 64, 64), on_ground(0, 0, 640, 384)])
    )
    assert summary["area_m2"] == pytest.approx(before["area_m2"] + 120 * PIXEL_M2)
    assert (summary["installations"], summary["edits"]["drawn"]) == (61, 1)
    drawn = inventory(city.out).loc[name]
    assert drawn.verdict == "drawn"
    assert drawn.geometry.hausdorff_distance(outline) < 1e-6
    assert load(city.out / "masks/street.tif")[48:64, 48:64].sum() == 120
    assert float(sheet(city.out / "districts.csv")[0]["area_m2"]) == pytest.approx(120 * PIXEL_M2)
    assert [tile.label for tile in tiles_of_corrections(review.inventory, 19.2)] == [True]
    (tile,) = tiles_of_corrections(review.inventory, 6)
    assert shapely.from_wkb(tile.outline).area == pytest.approx(120)


def test_a_drawing_replaces_what_is_under_it_and_only_trims_a_neighbour(model, tmp_path):
    out = tmp_path / "out"
    map_images(
        save(tmp_path / "a.tif", scene(boxes=[(10, 10, 40, 40), (10, 60, 20, 40)])[0]),
        model=model,
        out=out,
    )
    review, before = open_review(out), inventory(out)
    name = review.draw(on_ground(30, 10, 62, 30))
    review.save()
    assert sorted(inventory(out).area_m2 / PIXEL_M2) == pytest.approx([640, 760])
    assert load(out / "masks/a.tif").sum() == 1400
    review.answer({name: None})
    review.save()
    assert inventory(out).equals(before)


@pytest.mark.parametrize(
    ("outline", "words"),
    [
        (shapely.box(9, 48, 9.1, 48.1), "outside the ground"),
        (on_ground(5, 5, 9, 9).centroid, "no area"),
        (on_ground(5, 5, 9, 9).wkt, "no outline"),
        (shapely.Polygon(), "no outline"),
    ],
)
def test_what_cannot_be_drawn_is_refused(outline, words, city):
    with pytest.raises(InputError, match=words):
        open_review(city.out).draw(outline)
    assert not (city.out / "verdicts.csv").exists()


def test_an_intricate_outline_stays_whole_in_another_system_and_on_a_map_with_no_candidate(
    model, tmp_path
):
    out = tmp_path / "out"
    map_images(save(tmp_path / "a.tif", scene(boxes=[])[0]), model=model, out=out, out_crs="EPSG:3035")
    (middle,) = geopandas.GeoSeries([on_ground(40, 40, 60, 60).centroid], crs=25832).to_crs(3035)
    ring = middle.buffer(9, 512) - middle.buffer(4, 512)
    (review := open_review(out)).draw(ring)
    assert review.save()["area_m2"] == pytest.approx(ring.area, rel=1e-4)
    assert inventory(out).geometry.iloc[0].symmetric_difference(ring).area < 0.05
    assert max(len(cell) for row in csv.reader((out / "verdicts.csv").open()) for cell in row) < 32_767


@pytest.mark.parametrize(
    "cut", [{"threshold": 0.97}, {"threshold": 0.02}, {"min_area_m2": 500}, {"resolution_m": 0.45}]
)
def test_what_was_confirmed_stays_and_the_ground_of_a_no_is_empty(cut, tmp_path):
    pixels, mask = scene(128, 256, [(20, 20 + 30 * n, 14, 14) for n in range(7)])
    pixels[12:44, 12:230][~mask[12:44, 12:230]] = (100, 100, 150)  # At a low cut, this joins them all.
    pixels[20:34, 20:27] = (100, 100, 172)  # At a high cut, this is lost.
    image, out, model = (
        save(tmp_path / "a.tif", pixels),
        tmp_path / "out",
        colour_model(tmp_path / "model", min_confidence=0, min_score=0),
    )
    map_images(image, model=model, out=out)
    outlines = inventory(out)
    *confirmed, denied = answer_first(out, *["yes"] * 6, "no")
    edit_json(model / "model.json", **cut)
    summary, now = map_images(image, model=model, out=out, overwrite=True), inventory(out)
    assert now.loc[confirmed].geom_equals_exact(outlines.geometry[confirmed], 1e-6).all()
    assert now.area_m2[confirmed].tolist() == pytest.approx(outlines.area_m2[confirmed].tolist())
    assert now.intersection(outlines.geometry[denied]).area.sum() < 1e-4
    assert now.union_all().area == pytest.approx(now.area.sum())
    assert len(now) == 6 + (cut.get("threshold") == 0.02)
    assert load(out / "masks/a.tif").sum() * PIXEL_M2 == pytest.approx(summary["area_m2"], rel=0.03)
    # What is asked next is the rest, so a "no" on that leaves the confirmed arrays alone.
    review = open_review(out)
    review.answer({row["id"]: "no" for row in review.next()})
    assert review.save()["area_m2"] == pytest.approx(outlines.area_m2[confirmed].sum())


def test_answers_outside_the_boundary_wait_in_the_log(city, model, tmp_path):
    answer_first(city.out, *["yes"] * 6)
    bare = layer(tmp_path / "bare.gpkg", [on_ground(0, 48, 640, 80)])
    said = pscnn(
        "map", city.image, "--model", model, "--within", bare, "--out", city.out, "--overwrite"
    ).stdout
    assert "0 installations, 0 m²" in said
    assert "left out 6 answers" in said
    assert map_images(city.image, model=model, out=city.out, overwrite=True)["answers"]["yes"] == 6


def test_answers_are_matched_once_and_totals_need_no_pixels(city, model, tmp_path):
    answer_first(city.out, *["yes", "no"] * 12)
    copy = shutil.copyfile(city.image, tmp_path / "copy.tif")
    before = map_images(copy, model=model, out=city.out, overwrite=True)
    assert before["answers"]["no"] == 12
    save(copy, (1.1 * city.pixels).clip(0, 255).astype(np.uint8))
    after = totals(city.out, kwp_per_m2=0.14)
    copy.unlink()
    for summary in (after, totals(city.out, tilt=25)):
        assert (summary["answers"], summary["area_m2"]) == (before["answers"], before["area_m2"])


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace(",no,", ",n,").replace(",yes,", ", Y ,"),
        lambda text: text.replace(",.\n", ",\n"),
        lambda text: text.replace(",.\n", "\n"),
        lambda text: text.replace(",.\n", "\n").replace(",end\n", "\n"),
        lambda text: text.replace(",.\n", ",\n", 1),
    ],
)
def test_a_log_as_people_retype_it_counts(change, city):
    answer_first(city.out, "yes", "no", "no")
    before, path = Log(str(city.out)).read(), city.out / "verdicts.csv"
    path.write_text(change(path.read_text()))
    assert Log(str(city.out)).read() == before
    answer_first(city.out, "unsure")
    assert [totals(city.out)["answers"][word] for word in ("yes", "no", "unsure")] == [0, 2, 1]


@pytest.mark.parametrize(("old", "new"), [(",no,", ",maybe,"), ("MULTI", "MANY"), ("Z,", "Y,")])
def test_an_unreadable_row_is_named_and_nothing_is_touched(old, new, city, model):
    answer_first(city.out, "no")
    path = city.out / "verdicts.csv"
    path.write_text(path.read_text().replace(old, new))
    before = snapshot(city.out)
    for command in (["totals", city.out], ["map", city.image, "--model", model, "--out", city.out]):
        assert "verdicts.csv, row 2" in pscnn(*command, "--tilt", 5, code=2).stderr
    assert snapshot(city.out) == before


def test_an_array_across_terraced_houses_has_its_sum_and_its_interval_on_one(model, tmp_path):
    out = tmp_path / "out"
    map_images(save(tmp_path / "a.tif", scene(boxes=[(20, 10, 20, 100)])[0]), model=model, out=out)
    check_a_round(open_review(out))
    houses = [on_ground(left, 15, right, 45) for left, right in ((10, 50), (50, 70), (70, 100))]
    totals(out, buildings=layer(tmp_path / "b.gpkg", houses, number=[1, 2, 3]))
    (house,) = sheet(out / "buildings.csv")
    assert house["number"] == "1"
    assert [float(house[f"area{end}_m2"]) for end in ("", "_low", "_high")] == pytest.approx(
        [2000 * PIXEL_M2] * 3
    )


def test_a_district_with_no_imagery_is_blank_and_one_with_some_gets_a_warning(city, tmp_path):
    check_a_round(open_review(city.out))
    districts = [on_ground(0, 0, 20, 20), on_ground(576, 0, 704, 384), on_ground(640, 0, 1600, 384)]
    said = pscnn("totals", city.out, "--by", layer(tmp_path / "a.gpkg", districts)).stdout
    assert "partly covers 1 district" in said
    bare, _, unseen = sheet(city.out / "districts.csv")
    for column in ("installations", "capacity_kwp", "capacity_low_kwp", "capacity_high_kwp"):
        assert (float(bare[column]), unseen[column]) == (0, "")


def test_the_totals_count_files_with_no_georeference_too(city, model, tmp_path):
    out, unplaced = tmp_path / "out", save(tmp_path / "b.tif", scene()[0], None, None)
    assert (
        "62 installations" in pscnn("map", city.image, unplaced, "--model", model, "--out", out).stdout
    )
    review = open_review(out)
    review.draw(shapely.box(60, 40, 70, 50), source=unplaced)
    check_a_round(review)
    found = totals(out, by=layer(tmp_path / "a.gpkg", [on_ground(0, 0, 640, 384)]))
    assert found["installations"] == found["estimate"]["installations"] == 63
    assert (
        found["in_pixels"]["installations"] == found["districts"]["in_no_district"]["installations"] == 3
    )
    assert load(out / "masks/b.tif").sum() == scene()[1].sum() + 100


def test_changes_follows_unsaved_corrections_and_writes_nothing_into_the_maps(city, tmp_path):
    later = shutil.copytree(city.out, tmp_path / "later")
    answer_first(later, "no")
    geopandas.read_file(later / "installations.gpkg")[:-1].to_file(
        later / "installations.gpkg", layer="installations"
    )
    for folder in (city.out, later):
        (folder / ".lock").unlink()
    before = snapshot(city.out), snapshot(later)
    found = changes(city.out, later, out=tmp_path / "changes")
    frame = geopandas.read_parquet(tmp_path / "changes/changes.parquet")
    assert (frame.later_area_m2 == 0).sum() >= 2
    assert frame.later_area_m2.sum() == pytest.approx(
        totals(shutil.copytree(later, tmp_path / "saved"))["area_m2"]
    )
    assert (snapshot(city.out), snapshot(later)) == before
    assert not (later / ".lock").exists()
    assert found["pscnn_version"] == __version__


def test_the_summary_names_the_package_and_the_model(city, model):
    summary = read_json(city.out / "summary.json")
    assert (summary["pscnn_version"], summary["model_checksum"]) == (
        __version__,
        load_model(model).checksum,
    )


@pytest.mark.parametrize("seed", range(2))
def test_no_answer_moves_the_unanswered_kept_area_by_over_two_percent(seed, model, tmp_path):
    pixels, _ = street(seed, columns=20, rows=16)
    pixels[130:330, 130:330] = BLUE
    map_images(save(tmp_path / "a.tif", pixels), model=model, out=tmp_path / "out")
    review, rng = open_review(tmp_path / "out"), np.random.default_rng(seed)
    ids, area = review.map.candidates["id"], review.map.candidates["area_m2"].to_numpy()
    assert len(ids) >= 300
    asked, moved = [ids[area.argmax()], *rng.choice(ids, 12)], []
    for name in [asked[0], *rng.choice(asked, 30)]:
        before = review.inventory
        review.answer({name: rng.choice(["no", "no", "no", "yes", "unsure", None])})
        after = review.inventory
        unanswered = (before.given == "") & (after.given == "")
        moved.append(
            area[unanswered & (before.kept != after.kept)].sum() / area[unanswered & before.kept].sum()
        )
    assert 0.005 < max(moved) <= 0.02
    assert (open_review(tmp_path / "out").inventory.kept == after.kept).all()
    review.answer({(name := review.next(1)[0]["id"]): "no"})
    review.answer({name: None})
    assert (review.inventory.kept == after.kept).all()
