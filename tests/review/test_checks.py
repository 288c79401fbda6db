"""The sample of squares, from Python."""

import shutil
from types import SimpleNamespace

import geopandas
import numpy as np
import pytest
import shapely

from pscnn_ray import InputError, map_images, open_review, totals
from tests.commands.test_totals import layer, sheet
from tests.support import (
    NORTH_UP,
    PIXEL_M2,
    UTM,
    check_a_round,
    colour_model,
    on_ground,
    pscnn,
    read_json,
    rows,
    save,
    scene,
    street,
)


@pytest.fixture(scope="module")
def mapped_village(model, tmp_path_factory):
    """72 squares. The model takes pools for arrays, and is blind to the grey ones."""
    pixels, finds = street(3, columns=24, rows=20)
    real = [(left, top, left + w, top + h) for (top, left, h, w), is_real in finds if is_real]
    for left, top, right, bottom in real[::5]:
        pixels[top:bottom, left:right] = 40
    folder = tmp_path_factory.mktemp("village")
    map_images(image := save(folder / "a.tif", pixels), model=model, out=folder / "map")
    return SimpleNamespace(map=folder / "map", image=image, truth=[on_ground(*box) for box in real])


@pytest.fixture
def village(mapped_village, tmp_path):
    true_m2 = shapely.area(mapped_village.truth).sum() * PIXEL_M2 / 0.09
    out = shutil.copytree(mapped_village.map, tmp_path / "map")
    return SimpleNamespace(**vars(mapped_village), out=out, true_m2=true_m2)


def width(estimate):
    return estimate["area_high_m2"] - estimate["area_low_m2"]


def test_rounds_narrow_the_range_to_the_truth_with_its_misses_across_restarts(village):
    estimates, sizes = [], []
    for seed in range(3):
        review = open_review(village.out, seed=seed)
        sizes.append(len(check_a_round(review, village.truth)))
        estimates.append(estimate := review.save()["estimate"])
        assert estimate["area_low_m2"] - 0.1 <= village.true_m2 <= estimate["area_high_m2"] + 0.1
    assert (sizes, review.squares()) == ([30, 30, 12], [])
    assert width(estimates[0]) > width(estimates[1]) > width(estimates[2]) == pytest.approx(0, abs=1e-6)
    summary = read_json(village.out / "summary.json")
    assert summary["area_m2"] == pytest.approx(village.true_m2) == pytest.approx(estimate["area_m2"])
    assert summary["installations"] == len(village.truth) == pytest.approx(estimate["installations"])
    assert (summary["answers"]["checks"], estimate["level"]) == (72, 0.95)
    assert len(list(village.out.glob("samples/*"))) == 1

    quote = f"{estimate['capacity_kwp']:,.0f} kWp (all is checked"
    assert f"Total to quote: {quote}" in pscnn("totals", village.out).stdout
    report = (village.out / "report.html").read_text().replace("&#39;", "'")
    assert all(words in report for words in (quote, *estimate["leaves_out"]))


def test_only_whole_rounds_count_and_no_later_step_takes_the_interval_away(village, tmp_path):
    review = open_review(village.out, seed=0)
    *others, last = review.squares()
    for square in others[::-1]:
        review.confirm(square["id"])
    assert review.save()["estimate"] is None
    assert open_review(village.out, seed=1).squares() == [last]
    review.confirm(last["id"])
    first, (following, *_) = review.save()["estimate"], review.squares()

    review.confirm(following["id"], [])
    review.answer({row["id"]: "no" for row in review.next(12)})
    assert review.squares()[0] != following
    assert review.save()["estimate"]["area_m2"] == pytest.approx(first["area_m2"], rel=0.02)
    review.answer({following["id"]: None})

    before = review.save()["estimate"]
    other = colour_model(tmp_path / "other", min_area_m2=15)
    copy = shutil.copy(village.image, tmp_path / "copy.tif")
    after = map_images(copy, model=other, out=village.out, overwrite=True)["estimate"]
    assert after["area_m2"] == pytest.approx(before["area_m2"])
    assert open_review(village.out).squares()[0]["id"] == following["id"]

    for answer in ("unsure", None):
        (review := open_review(village.out)).answer({last["id"]: answer})
        wider = review.save()["estimate"]
        assert wider["area_m2"] == pytest.approx(after["area_m2"])
        assert width(wider) > width(after)
    assert review.squares()[0]["id"] == last["id"]


def test_another_boundary_or_year_needs_new_checks_and_the_old_ones_come_back(village, model, tmp_path):
    check_a_round(review := open_review(village.out, seed=0))
    before, again = review.save()["estimate"], {"model": model, "out": village.out, "overwrite": True}
    half = layer(tmp_path / "half.gpkg", [on_ground(0, 0, 700, 1280)])
    assert map_images(village.image, within=half, **again)["estimate"] is None
    later = save(tmp_path / "a.tif", street(4, columns=24, rows=20)[0])
    assert map_images(later, **again)["estimate"] is None
    assert len(open_review(village.out).squares()) == 30
    assert map_images(village.image, **again)["estimate"] == before


def test_teaching_before_the_first_check_freezes_a_better_map_and_a_check_moves_nothing_else(village):
    review = open_review(village.out, seed=0)
    peeked = review.squares()
    assert open_review(village.out, seed=1).squares() == peeked
    truth = shapely.union_all(village.truth)
    for _ in range(2):
        asked = review.next(24)
        review.answer(
            {
                r["id"]: "yes" if truth.intersects(shapely.from_wkb(r["geometry"])) else "no"
                for r in asked
            }
        )
    assert not {own["id"] for own in peeked} & {own["id"] for own in review.squares()}
    assert len(list(village.out.glob("samples/*"))) == 1
    before = review.save()
    check_a_round(review)
    after = review.save()
    assert (
        after["area_m2"]
        == pytest.approx(before["area_m2"])
        == pytest.approx(after["estimate"]["area_m2"])
    )
    pscnn("totals", village.out, "--min-score", 0)
    at_another_cut = read_json(village.out / "summary.json")["estimate"]
    assert at_another_cut["area_m2"] == pytest.approx(after["estimate"]["area_m2"])


def test_districts_sum_their_own_squares_or_share_the_ratio_and_say_which(village, tmp_path):
    review = open_review(village.out, seed=0)
    for _ in range(2):
        check_a_round(review, village.truth)
    districts = [on_ground(0, 0, 1400, 1280), on_ground(1400, 0, 1536, 1280)]
    whole = totals(village.out, by=(path := layer(tmp_path / "a.gpkg", districts)), buildings=path)
    assert "kWp (95% confidence: " in (village.out / "report.html").read_text()
    table = sheet(village.out / "districts.csv")
    assert [row["estimate_from"] for row in table] == ["own squares", "ratio of the whole map"]
    assert sum(float(row["area_estimate_m2"]) for row in table) == pytest.approx(
        whole["estimate"]["area_m2"], rel=0.05
    )
    for row, district in zip(table, districts, strict=True):
        truth = sum(own.area for own in village.truth if district.contains(own.centroid))
        assert float(row["area_low_m2"]) < truth < float(row["area_high_m2"])


def test_squares_cover_the_surveyed_ground_and_count_an_array_once_where_files_overlap(model, tmp_path):
    pixels, _ = scene(200, 600, [(20, 150, 30, 40), (90, 280, 20, 20), (150, 480, 20, 60)])
    images = [
        save(
            tmp_path / f"{left}.tif",
            pixels[:, left : left + 350],
            NORTH_UP @ NORTH_UP.translation(left, 0),
        )
        for left in (0, 250)
    ]
    boundary = on_ground(0, 0, 520, 200) - on_ground(0, 100, 100, 200)
    within = layer(tmp_path / "a.gpkg", [boundary])
    summary = map_images(images, model=model, within=within, out=tmp_path / "out", out_crs="EPSG:3035")
    squares = (review := open_review(tmp_path / "out")).squares()
    ground = geopandas.GeoSeries.from_wkb([own["geometry"] for own in squares], crs=3035).to_crs(UTM)
    assert ground.union_all().symmetric_difference(boundary).area < 0.02 * boundary.area
    missed, beyond = geopandas.GeoSeries(
        [on_ground(270, 20, 300, 30), on_ground(515, 20, 560, 30)], crs=UTM
    ).to_crs(3035)
    found = [shapely.from_wkb(row["geometry"]) for row in rows(tmp_path / "out/installations.parquet")]
    check_a_round(review, [*found, missed, beyond])
    after = review.save()
    assert after["edits"] == {"drawn": 1, "deleted": 0}
    assert after["estimate"]["area_m2"] == pytest.approx(summary["area_m2"] + 300 * PIXEL_M2)
    assert after["estimate"]["installations"] == pytest.approx(4)


def test_images_with_no_georeference_are_checked_in_their_pixels(model, tmp_path):
    images = [save(tmp_path / f"{n}.png", scene()[0], None, None, "PNG") for n in range(3)]
    map_images(images, model=model, gsd=0.3, out=tmp_path / "out")
    review = open_review(tmp_path / "out")
    for square in review.squares():
        assert shapely.from_wkb(square["geometry"]).bounds == (0, 0, 128, 96)
        review.confirm(
            square["id"], [shapely.box(0, 0, 10, 10)] if square["source"] == images[1] else None
        )
    summary = review.save()
    assert summary["estimate"]["area_m2"] == pytest.approx((2 * 560 + 100) * 0.09) == summary["area_m2"]


def test_a_map_with_no_find_can_be_checked_and_a_useless_range_is_not_quoted(model, tmp_path):
    pixels = np.random.default_rng(0).integers(60, 120, (1200, 1200, 1), np.uint8).repeat(3, 2)
    map_images(save(tmp_path / "a.tif", pixels), model=model, out=tmp_path / "out")
    check_a_round(review := open_review(tmp_path / "out"))
    assert review.save()["estimate"]["area_high_m2"] > 0
    assert "too uncertain to quote" in pscnn("totals", tmp_path / "out").stdout
    assert "Check another round" in (tmp_path / "out/report.html").read_text()


def test_what_cannot_be_confirmed_says_what_to_do(city):
    review = open_review(city.out)
    name = review.squares()[0]["id"]
    for call, words in (
        (lambda: review.next(3, "check"), "review.squares"),
        (lambda: review.confirm("square-0"), "no square"),
        (lambda: review.answer({name: "yes"}), "`confirm` it"),
        (lambda: review.confirm(name, [on_ground(0, 0, 9, 9), "a roof"]), "no outline"),
        (lambda: review.confirm(name, [shapely.box(9, 48, 9.1, 48.1)]), "outside the ground"),
    ):
        with pytest.raises(InputError, match=words):
            call()
    assert not (city.out / "verdicts.csv").exists()
