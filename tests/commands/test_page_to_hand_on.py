"""`summary.pdf`, and the same content in `report.html`."""

import re
import shlex
from contextlib import chdir

import geopandas
import numpy as np
import pandas as pd
import pypdf
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from pscnn_ray import InputError, map_images, open_review, totals
from pscnn_ray.commands.demo_town import check_against_the_plan
from pscnn_ray.imagery.town import write_earlier_flight
from pscnn_ray.report.classes import Classes
from tests.support import (
    NORTH_UP,
    ROOT,
    UTM,
    check_a_round,
    on_ground,
    pscnn,
    read_json,
    save,
    scene,
    snapshot,
)

NAMES = ["Zürich $x^2$ \\alpha", "<img src=x onerror=alert(1)></script></section>", "Αθήνα Квартал"]


def text_of(folder):
    (page,) = pypdf.PdfReader(folder / "summary.pdf").pages
    assert [round(float(side) * 25.4 / 72) for side in page.mediabox[2:]] == [210, 297]
    return " ".join(page.extract_text().split())


@pytest.fixture
def layers(city, tmp_path):
    wards = [on_ground(192 * n, 0, 192 * n + 192, 384) for n in range(3)]
    geopandas.GeoDataFrame({"code": [7, 8, 9], "GEN": NAMES}, geometry=wards, crs=UTM).to_file(
        tmp_path / "d.gpkg"
    )
    points = [(*NORTH_UP @ (left + 4, top + 4), 4) for (top, left, *_), _ in city.finds[:8]]
    pd.DataFrame([*points, (*NORTH_UP @ (640, 0), 8)], columns=["X", "Y", "kWp"]).to_csv(
        tmp_path / "r.csv"
    )
    return {"by": tmp_path / "d.gpkg", "register": tmp_path / "r.csv"}


def test_its_figures_are_those_of_the_tables_and_users_text_stays_text(city, layers, page):
    check_a_round(review := open_review(city.out, seed=0))
    review.save()
    found = totals(city.out, **layers, title=NAMES[1], flown="2025-06-30", kwh_per_kwp=1000)
    table, estimate = pd.read_csv(city.out / "districts.csv"), found["estimate"]
    assert found["annual_kwh"] == pytest.approx(1000 * found["capacity_kwp"])
    np.testing.assert_allclose(table["annual_kwh"], 1000 * table["capacity_kwp"])

    page.goto((city.out / "report.html").as_uri())
    assert page.inner_text("h1") == NAMES[1]
    assert page.locator("#districts path").count() == 3
    page.locator("#districts path").first.hover()
    assert "Mapped kWp" in page.inner_text("#districts .leaflet-tooltip:not(.name)")
    for text in (text_of(city.out), " ".join(page.inner_text("body").split())):
        for row in table.itertuples():
            sums = (
                f"{row.installations} {row.area_m2:,.0f} {row.capacity_kwp:,.0f} "
                f"{row.annual_kwh / 1000:,.0f}"
            )
            estimated = (
                f"{row.capacity_estimate_kwp:.0f} "
                f"({row.capacity_low_kwp:.0f}–{row.capacity_high_kwp:.0f})"
            )
            assert f"{sums} {estimated}" in text
            assert row.GEN[:19] in text
        for words in (
            "30 June 2025",
            f"{estimate['capacity_kwp']:.0f} kWp",
            "In no district 6 ",
            f"In all 60 {found['area_m2']:,.0f}",
            f"the map has {found['register']['share_of_kwp_found']:.0%} of the registered power",
            f"not in the register: {found['register']['unregistered']['installations']} installations",
        ):
            assert words in text


def test_the_page_keeps_earlier_tables_and_its_heading_and_never_goes_stale(city, layers, model):
    totals(city.out, by=layers["by"], title="Our town", flown="2025-06-30")
    totals(city.out, register=layers["register"])
    assert all(words in text_of(city.out) for words in ("Our town", "June 2025", "Αθήνα", "register"))
    assert (city.out / "report.html").read_text().count('<section id="totals">') == 1

    before = snapshot(city.out)
    map_images(city.image, model=model, out=city.out)
    assert snapshot(city.out) == before
    (review := open_review(city.out)).answer({review.next(1)[0]["id"]: "no"})
    review.save()
    assert not (city.out / "summary.pdf").exists()
    assert not (city.out / "set-aside").exists()
    assert 'id="totals"' not in (city.out / "report.html").read_text()

    map_images(save(city.image, city.pixels[::-1]), model=model, out=city.out, overwrite=True)
    totals(city.out)
    assert "2025" not in text_of(city.out).partition("Made with")[0]


def test_three_hundred_districts_fit_and_add_up(city, tmp_path):
    cells = [on_ground(32 * x, 26 * y, 32 * x + 32, 26 * y + 26) for y in range(15) for x in range(20)]
    names = [f"Ward {n} " + "with a very long name " * 9 for n in range(300)]
    geopandas.GeoDataFrame({"name": names}, geometry=cells, crs=UTM).to_file(tmp_path / "d.gpkg")
    totals(city.out, by=tmp_path / "d.gpkg", title="Long " * 200)
    count, installations = map(
        int, re.search(r"(\d+) other districts (\d+)", text_of(city.out)).groups()
    )
    largest = pd.read_csv(city.out / "districts.csv").nlargest(300 - count, "capacity_kwp")
    assert len(largest) >= 5
    assert installations + largest["installations"].sum() == 60
    heights = []
    pypdf.PdfReader(city.out / "summary.pdf").pages[0].extract_text(
        visitor_text=lambda text, matrix, *_: "hot water" in text and heights.append(matrix[5])
    )
    assert min(heights) > 14 / 25.4 * 72  # The last lines stand above the footer.


@pytest.mark.parametrize("georeference", [(NORTH_UP, UTM), (None, None)])
@pytest.mark.parametrize("boxes", [[], [(10, 20, 12, 30)]])
def test_every_map_gets_a_page(georeference, boxes, model, tmp_path):
    map_images(
        save(tmp_path / "a.tif", scene(boxes=boxes)[0], *georeference), model=model, out=tmp_path / "out"
    )
    totals(tmp_path / "out")
    assert f"{len(boxes)} installation" in text_of(tmp_path / "out")
    assert "no margin of error" in text_of(tmp_path / "out")


def test_a_letter_that_no_font_has_is_named(city):
    assert "no font here has \U000187f7" in pscnn("totals", city.out, "--title", "\U000187f7").stdout


def test_the_yield_stays_with_the_map_and_is_not_taken_for_a_users_column(city):
    totals(city.out, kwh_per_kwp=950)
    frame = geopandas.read_file(city.out / "installations.gpkg")
    frame[1:].to_file(city.out / "installations.gpkg", layer="installations")
    summary = open_review(city.out).save()
    assert summary["annual_kwh"] == pytest.approx(frame["annual_kwh"][1:].sum())
    assert list(geopandas.read_file(city.out / "installations.gpkg")) == list(frame)
    assert read_json(city.out / "summary.json")["kwh_per_kwp"] == 950
    for bad in ({"kwh_per_kwp": 0.95}, {"flown": "30.06.2025"}):
        with pytest.raises(InputError, match=r"kwh.per.kwp|--flown"):
            totals(city.out, **bad)


@given(st.lists(st.floats(-1e4, 1e7) | st.just(0.0), min_size=1, max_size=50))
def test_each_district_has_the_colour_that_the_legend_gives_for_its_figure(values):
    classes = Classes.of(pd.Series(values))
    for value in values:
        limits = (
            dict(classes.legend)[classes.colour_of(value)]
            .replace("−", "-")
            .replace(",", "")
            .split(" to ")
        )
        assert int(limits[0]) <= round(value) <= int(limits[-1])


@pytest.fixture(scope="module")
def demo(shared_ray, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tutorial") / "pscnn-demo"
    pscnn("demo", "--out", folder)
    return folder


@pytest.mark.slow
def test_the_tutorials_commands_say_what_it_shows(demo):
    def without_figures(line):
        return re.sub(r"-?\d[\d,.]*", "N", line.replace(f"{demo.parent}/", ""))

    tutorial = (ROOT / "docs/tutorial.md").read_text()
    steps = re.findall(r"^\$ pscnn (.*)\n((?:[^$`].*\n)*)", tutorial, re.M)
    assert len(steps) == 8
    for command, shown in steps[1:]:
        if command.startswith("review"):
            check_against_the_plan(str(demo.parent / "later"), write_earlier_flight(str(demo / "town")))
            continue
        with chdir(demo.parent):
            said = pscnn(*shlex.split(command)).stdout.splitlines()
        lines = [line for line in said if not line.endswith(("so far", " left"))]
        assert [without_figures(line).split()[:3] for line in lines] == [
            without_figures(line).split()[:3] for line in shown.splitlines()
        ]


@pytest.mark.slow
def test_the_demo_ends_with_a_page_of_districts_a_register_and_two_years(demo):
    text = text_of(demo / "growth")
    assert all(
        words in text for words in ("Old Town", "registered", "2022 and 20 June 2025", "confidence")
    )
    assert read_json(demo / "growth/summary.json")["changes"]["new"]["count"] >= 20
    assert read_json(demo / "map/summary.json")["estimate"] is None
    assert shapely.is_valid(
        geopandas.read_file(demo / "2025/worklist.gpkg", layer="worklist").geometry
    ).all()
