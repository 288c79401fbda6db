"""Registers as their publishers export them, and as spreadsheets save them again."""

import csv
import datetime
import zipfile

import geopandas
import numpy as np
import openpyxl
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from pscnn_ray import InputError, map_images, totals
from pscnn_ray.labels.read import Labels
from pscnn_ray.labels.register import read_register
from pscnn_ray.vectors.numbers import grouping_mark_beside, number_of
from tests.support import NORTH_UP, PIXEL_M2, UTM, on_ground, pscnn, save, scene

PLACES = [(7.44, 46.95), (7.451, 46.962), (7.4725, 46.9375)]
KWP = [9.8, 1200.5, 30.0]
SOLAR = "Solare Strahlungsenergie"


def written(path, rows, separator=",", encoding="utf-8"):
    with path.open("w", encoding=encoding, newline="") as file:
        csv.writer(file, delimiter=separator).writerows(rows)
    return str(path)


def workbook(path, rows):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the next sheet"])
    sheet = book.create_sheet("Systems")
    for row in rows:
        sheet.append(list(row))
    book.save(path)
    return str(path)


def in_system(crs, places=PLACES):
    return geopandas.GeoSeries(shapely.points(places), crs=4326).to_crs(crs).get_coordinates().to_numpy()


def german(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


def mastr():
    header = ["MaStR-Nr. der Einheit", "Betriebs-Status", "Energieträger", "Bruttoleistung der Einheit"]
    header += ["Nettonennleistung der Einheit", "Inbetriebnahmedatum der Einheit"]
    header += ["Koordinate: Breitengrad (WGS84)", "Koordinate: Längengrad (WGS84)"]
    rows = [
        ["SEE1", "In Betrieb", SOLAR, german(kwp), "1", "01.05.2018", german(y), german(x), ""]
        for (x, y), kwp in zip(PLACES, KWP, strict=True)
    ]
    others = [["SEE2", "In Betrieb", "Speicher", *rows[0][3:]], ["SEE3", "In Planung", *rows[0][2:]]]
    return [[*header, "Thermische Nutzleistung in kW"], *rows, *others], PLACES, (1, 1)


def open_mastr():
    header = ["", "EinheitMastrNummer", "Laengengrad", "Breitengrad", "Bruttoleistung"]
    header += ["Nettonennleistung", "EinheitBetriebsstatus", "Energietraeger", "Inbetriebnahmedatum"]
    rows = [
        [0, "SEE1", x, y, kwp, 1, "In Betrieb", SOLAR, "2018-05-01"]
        for (x, y), kwp in zip(PLACES, KWP, strict=True)
    ]
    return [header, *rows, [*rows[0][:6], "Endgültig stillgelegt", SOLAR, ""]], PLACES, (0, 1)


def swiss():
    header = ["xtf_id", "BeginningOfOperation", "InitialPower", "TotalPower", "SubCategory", "_x", "_y"]
    rows = [
        [1, "2018-05-01", 1, kwp, "subcat_2", round(x), round(y)]
        for (x, y), kwp in zip(in_system(2056), KWP, strict=True)
    ]
    return [header, *rows, [*rows[0][:4], "subcat_1", *rows[0][5:]]], PLACES, (1, 0)


def repd():
    """In Cornwall, 170,000 and 40,000 would also pass for degrees."""
    places = [(-5.2, 50.2), (-5.21, 50.21), (-5.3, 50.15)]
    header = ["Ref ID", "Technology Type", "Installed Capacity (MWelec)", "Development Status (short)"]
    header += ["X-coordinate", "Y-coordinate", "Operational"]
    rows = [
        [1, "Solar Photovoltaics", kwp / 1000, "Operational", f"{x:,.0f}", f"{y:,.0f}", "01/05/2018"]
        for (x, y), kwp in zip(in_system(27700, places), KWP, strict=True)
    ]
    others = [[2, "Wind Onshore", *rows[0][2:]], [*rows[0][:3], "Abandoned", *rows[0][4:]]]
    return [["Site", "", "", "Status"], header, *rows, *others], places, (1, 1)


def uspvdb():
    rows = [[1, y, x, kwp / 1250, kwp / 1000, 2018] for (x, y), kwp in zip(PLACES, KWP, strict=True)]
    return [["case_id", "ylat", "xlong", "p_cap_ac", "p_cap_dc", "p_year"], *rows], PLACES, (0, 0)


def as_zip(folder, rows):
    with zipfile.ZipFile(folder / "a.zip", "w") as archive:
        archive.writestr("data/Catalogue.csv", "id,de\nsubcat_2,Photovoltaik")
        archive.writestr("data/about.json", '{"title": "Plants"}')
        archive.write(written(folder / "a.csv", rows), "data/Plants.csv")
    return str(folder / "a.zip")


SAVED = {
    "utf-8": lambda folder, rows: written(folder / "a.csv", rows),
    "windows": lambda folder, rows: written(folder / "a.csv", rows, ";", "cp1252"),
    "unicode text": lambda folder, rows: written(folder / "a.txt", rows, "\t", "utf-16"),
    "zip": as_zip,
    "workbook": lambda folder, rows: workbook(folder / "a.xlsx", rows),
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("export", [mastr, open_mastr, swiss, repd, uspvdb])
def test_an_export_reads_as_it_was_downloaded(export, saved, tmp_path):
    rows, places, (not_solar, closed) = export()
    register = read_register(SAVED[saved](tmp_path, rows), imagery_crs=UTM)
    assert register.left_out.tolist() == [""] * 3 + ["not_solar"] * not_solar + ["closed"] * closed
    found = geopandas.GeoSeries(register.layer.geometries[:3], crs=register.layer.crs).to_crs(4326)
    np.testing.assert_allclose(found.get_coordinates(), places, atol=2e-5)
    np.testing.assert_allclose(register.kwp[:3], KWP)
    assert register.dates[0] == np.datetime64("2018-01-01" if export is uspvdb else "2018-05-01")


def test_training_takes_an_export_without_its_batteries(tmp_path):
    places = Labels.read(written(tmp_path / "a.csv", mastr()[0], ";")).places
    assert (places.labels, places.kwp.tolist()) == ([True] * 3, KWP)


def table(folder, header, *cells, units=None):
    rows = [[7.4, 46.9, *row] for row in cells]
    return written(folder / "a.csv", [["lon", "lat", *header], *[units] * bool(units), *rows], ";")


@pytest.mark.parametrize(
    ("header", "cells", "power", "kwp"),
    [
        (["kWp"], [["1,200.5"], ["9.8"]], None, [1200.5, 9.8]),
        (["kWp"], [["1.200,5"], ["9,8 kWp"]], None, [1200.5, 9.8]),
        (["kWp"], [["1'200.5"], ["n/a"]], None, [1200.5, np.nan]),
        (["kWp"], [["1,200"], ["9,8"]], None, [1.2, 9.8]),
        (["kWp"], [["1,200"], ["9.8"]], None, [1200, 9.8]),
        (["kWp"], [["1.200.5"], ["1.5 MW"]], None, [np.nan, 1500]),
        (["Capacity (kW)", "Yield (kWh/kWp)", "EUR per kWp"], [[5, 950, 1400]], None, [5]),
        (["Size [MWp]", "Inverter kW"], [[0.005, 4]], None, [5]),
        (["Size k Wp"], [[5]], None, [5]),
        (["Leistung (Wp)"], [[5000]], None, [5]),
        (["Power", "Power supplier"], [[5, "Town"]], None, [5]),
        (["A kW", "B kW"], [[4, 5]], "b kw", [5]),
        (["size"], [[0.005]], "size:MW", [5]),
        (["A kW", "B kW"], [[4, 5]], None, '"A kW" and "B kW" may be the power .choose with --power'),
        (["size"], [[5]], "sise", 'no column "sise" for --power .it has lon, lat, size'),
    ],
)
def test_the_power_as_people_write_it(header, cells, power, kwp, tmp_path):
    if isinstance(kwp, str):
        with pytest.raises(InputError, match=kwp):
            read_register(table(tmp_path, header, *cells), power=power)
    else:
        np.testing.assert_allclose(read_register(table(tmp_path, header, *cells), power=power).kwp, kwp)


def test_a_row_of_units_is_heeded_and_is_no_system(tmp_path):
    register = read_register(table(tmp_path, ["Power"], [0.005], units=["deg", "deg", "[MW]"]))
    assert register.kwp.tolist() == [5]


def test_a_number_that_nothing_settles_is_named(tmp_path):
    path = written(tmp_path / "a.csv", [["x", "y", "kWp"], [500000, 5400000, "1,200"]], ";")
    with pytest.raises(InputError, match='row 2: "1,200" may be thousands or a fraction'):
        read_register(path, UTM)


@given(st.integers(0, 10**9), st.integers(0, 4), st.sampled_from([",.", ".,", "'.", " ,", "\u202f,"]))
def test_a_number_is_the_same_however_its_digits_are_grouped(digits, decimals, marks):
    value = digits / 10**decimals
    cell = f"{value:,.{decimals}f}".translate(str.maketrans(",.", marks))
    assert number_of(cell, grouping_mark_beside(marks[1])) == pytest.approx(value)


@pytest.mark.parametrize(
    ("where", "chosen"),
    [
        ("\"Site state\" = 'läuft'", [1, 0, 1]),
        ('`Site state` == "läuft" and kWp > 10', [0, 0, 1]),
        ("kwp <= 9.5", [1, 0, 0]),
        ("plz IN ('01234', 3000)", [1, 1, 0]),
        ("start < '2020-01-01'", [1, 0, 0]),
        ("start IS NULL", [0, 0, 1]),
        ("\"Site stat\" != 'aus'", 'no column "Site stat"'),
        ("kWp > 1e9", "no row meets"),
        ("1); DROP TABLE features; --", "--where fails"),
    ],
)
def test_where_chooses_rows_as_qgis_does(where, chosen, tmp_path):
    rows = [
        ["läuft", "9,5", "01234", "31.12.2019"],
        ["aus", "11", "3000", "01.02.2021"],
        ["läuft", "1.200,5", "", ""],
    ]
    path = table(tmp_path, ["Site state", "kWp", "plz", "start"], *rows)
    if isinstance(chosen, str):
        with pytest.raises(InputError, match=chosen):
            read_register(path, where=where)
    else:
        assert (read_register(path, where=where).left_out == "").tolist() == chosen


@pytest.mark.parametrize(
    ("dates", "newer"),
    [
        (["2024-05-31", "2024-06-02T08:00:00", ""], [0, 1, 0]),
        (["07.05.2024", "05.07.24"], [0, 1]),
        (["05/07/2024", "31/01/2020"], [1, 0]),
        (["05/07/2024", "01/31/2020"], [0, 0]),
        (["2024", "2025", "45500"], [0, 1, 1]),
        (["05/07/2023", "05/07/2025"], [0, 1]),
        (["05/07/2024"], "may start with the day or with the month"),
    ],
)
def test_systems_newer_than_the_flight_are_left_out(dates, newer, tmp_path):
    path = table(
        tmp_path, ["Commissioning date", "Last update"], *[[date, "2026-01-01"] for date in dates]
    )
    if isinstance(newer, str):
        with pytest.raises(InputError, match=newer):
            read_register(path, flown=datetime.date(2024, 6, 1))
    else:
        register = read_register(path, flown=datetime.date(2024, 6, 1))
        assert (register.left_out == "newer_than_flight").tolist() == newer


@pytest.fixture
def row_of_arrays(model, tmp_path):
    """Twelve arrays of 200 pixels, 30 m apart."""
    pixels, _ = scene(100, 1200, [(40, 40 + 100 * n, 10, 20) for n in range(12)])
    map_images(save(tmp_path / "a.tif", pixels), model=model, out=tmp_path / "out", tilt=0)
    return tmp_path / "out"


def systems(count, kwp):
    return [[*NORTH_UP @ (50 + 100 * n, 45), kwp] for n in range(count)]


def test_it_says_what_it_used_and_what_it_left_out(row_of_arrays, tmp_path):
    bad = [["", "", 3], ["?", "x", 3], [0, 0, 3], [1, 2, 3], [*NORTH_UP @ (950, 45), "big"]]
    path = written(tmp_path / "r.csv", [["X", "Y", "kWp", "geom"], *systems(6, 3.6), *bad])
    said = pscnn("totals", row_of_arrays, "--register", path, "--flown", "2024-06-01").stdout
    for words in (
        'position from "X" and "Y"; power from "kWp" in kW',
        "Of its 11 rows, left out 3 with no position, 1 off the imagery",
        "Found 7 of the 7",
        "--kwp-per-m2 0.200",
        '"unregistered" is too high',
        'row 12: "big" is not a power',
        "has no column of dates",
    ):
        assert words in said


def test_a_power_that_no_module_gives_is_not_advised(row_of_arrays, tmp_path):
    path = written(tmp_path / "r.csv", [["X", "Y", "Power"], *systems(6, 3600)])
    said = pscnn("totals", row_of_arrays, "--register", path).stdout
    assert "would give 200 kWp for a square metre" in said
    assert "--kwp-per-m2" not in said
    found = totals(row_of_arrays, register=path, power="Power:W")["register"]
    assert found["fitted_kwp_per_m2"] == pytest.approx(3.6 / (200 * PIXEL_M2))


def test_an_outline_holds_several_arrays(row_of_arrays, tmp_path):
    sites = [on_ground(35 + 200 * n, 30, 165 + 200 * n, 60) for n in range(5)]
    geopandas.GeoDataFrame({"kWp": [7.2] * 5}, geometry=sites, crs=UTM).to_file(tmp_path / "r.gpkg")
    found = totals(row_of_arrays, register=tmp_path / "r.gpkg")["register"]
    assert (found["found"], found["unregistered"]["installations"]) == (5, 2)
    assert found["fitted_kwp_per_m2"] == pytest.approx(3.6 / (200 * PIXEL_M2))


def test_old_and_new_systems_are_fitted_apart(row_of_arrays, tmp_path):
    rows = [
        [x, y, 2.7, 2010] if n % 2 else [x, y, 3.6, 2022] for n, (x, y, _) in enumerate(systems(12, 0))
    ]
    path = written(tmp_path / "r.csv", [["X", "Y", "kWp", "year"], *rows])
    said = pscnn("totals", row_of_arrays, "--register", path).stdout
    assert "0.150 kWp in 6 systems from before 2022, and 0.200 in 6 newer" in said


def test_a_register_that_misses_the_imagery_names_crs(row_of_arrays, tmp_path):
    path = written(tmp_path / "r.csv", swiss()[0])
    assert "--crs" in pscnn("totals", row_of_arrays, "--register", path, code=2).stderr
