import logging
import math

import geopandas
import numpy as np
import pytest
import shapely

from pscnn_ray import open_review, web
from pscnn_ray.runtime.cluster import Cluster
from tests.support import pscnn, read_json, rows, save, street
from tests.web.site import CORNER, KEY, PIXEL, PLACE, ZOOM, site

PIXELS, _ = street(columns=16, rows=8)
ADDRESSES = {
    "cog": "/a.tif?key={}",
    "wms": "/wms?SERVICE=WMS&VERSION=1.3.0&LAYERS=ortho&key={}",
    "wms with one layer": "/wms?key={}",
    "wmts": "/WMTSCapabilities.xml?key={}",
    "xyz": "/tiles/{{z}}/{{x}}/{{y}}.png?key={}",
}


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(web, "PAUSE_S", 0.01)


@pytest.fixture
def flags(model, tmp_path):
    save(tmp_path / "a.tif", PIXELS, PLACE, "EPSG:3857", "COG")
    inside = geopandas.GeoSeries([shapely.box(*PLACE @ (60, 450), *PLACE @ (900, 60))], crs=3857)
    inside.to_file(tmp_path / "town.gpkg")
    gsd = PIXEL * math.cos(math.radians(inside.centroid.to_crs(4326).y[0]))
    return "--model", model, "--within", tmp_path / "town.gpkg", "--gsd", gsd


def stored(folder):
    return b"".join(path.read_bytes() for path in folder.rglob("*") if path.is_file())


@pytest.mark.parametrize("kind", ADDRESSES)
def test_a_server_that_fails_now_and_then_gives_the_local_inventory(kind, flags, tmp_path, caplog):
    caplog.set_level(logging.DEBUG, "urllib3")
    pscnn("map", tmp_path / "a.tif", *flags, "--out", tmp_path / "local")
    with site(tmp_path, PIXELS, lambda path, n: {2: 503, 5: "cut"}.get(n % 7)) as server:
        command = "map", server.root + ADDRESSES[kind].format(KEY), *flags, "--out", tmp_path / "web"
        said, asked = pscnn(*command).stdout, len(server.requests)
        pscnn(*command)
        assert kind == "cog" or not server.requests[asked:]
        web.KNOWN.clear()  # As in a later command.
        (review := open_review(tmp_path / "web")).answer({review.next(1)[0]["id"]: "unsure"})
    assert server.most_open <= (4 if kind == "cog" else 2)
    local, remote = (
        geopandas.read_parquet(tmp_path / name / "installations.parquet") for name in ("local", "web")
    )
    assert len(local) == len(remote) > 50
    assert (
        local.union_all().symmetric_difference(remote.union_all()).area
        < (0.12 if "wms" in kind else 1e-3) * local.area.sum()
    )
    assert remote.area_m2.sum() == pytest.approx(local.area_m2.sum(), rel=0.01)
    assert KEY.encode() not in stored(tmp_path / "web") + (said + caplog.text).encode()


def test_failed_and_blank_tiles_are_not_covered(flags, tmp_path):
    column, row = (pixel // 256 for pixel in CORNER)
    faults = {
        f"/tiles/{ZOOM}/{column + n}/{row}.png": fault for n, fault in enumerate((404, 500, "blank"))
    }
    with site(tmp_path, PIXELS, lambda path, _: faults.get(path.partition("?")[0])) as server:
        command = "map", server.root + ADDRESSES["xyz"].format(KEY), *flags, "--out", tmp_path / "out"
        assert "failed to give 1 tile" in pscnn(*command).stdout
        partly = read_json(tmp_path / "out/summary.json")["imagery_km2"]
        assert sum(f"/{column + 1}/{row}." in path for path in server.requests) == web.ATTEMPTS
        faults.clear()
        pscnn(*command, "--overwrite")
    whole = read_json(tmp_path / "out/summary.json")["imagery_km2"]
    assert partly / whole == pytest.approx(1 - 708 * 196 / (840 * 390), abs=0.01)


@pytest.mark.parametrize("kind", ADDRESSES)
def test_a_wrong_key_ends_soon_and_is_not_shown(kind, flags, tmp_path):
    with site(tmp_path, PIXELS) as server:
        said = pscnn(
            "map",
            server.root + ADDRESSES[kind].format("wr0ng"),
            *flags,
            "--out",
            tmp_path / "out",
            code=2,
        )
    assert "HTTP 403" in said.stderr
    assert b"wr0ng" not in (said.stdout + said.stderr).encode() + stored(tmp_path / "out")
    assert len(server.requests) < 50


def test_a_service_needs_a_boundary_and_a_resolution(flags, tmp_path):
    for given, wanted in ((flags[:2], "--within"), (flags[:4], "--gsd")):
        assert (
            wanted
            in pscnn("map", "http://127.0.0.1:1/wms", *given, "--out", tmp_path / "out", code=2).stderr
        )


def test_workers_read_only_the_ranges_that_they_need(shared_ray, flags, tmp_path, monkeypatch):
    monkeypatch.setattr("pscnn_ray.runtime.cluster.Cluster.start_if_asked", Cluster.start)
    save(tmp_path / "a.tif", np.tile(PIXELS, (12, 6, 1)), PLACE, "EPSG:3857", tiled=True)
    with site(tmp_path, PIXELS) as server:
        pscnn("map", f"{server.root}/a.tif?key={KEY}", *flags, "--out", tmp_path / "out")
    assert server.sent < (tmp_path / "a.tif").stat().st_size / 3
    assert len(rows(tmp_path / "out/installations.parquet")) > 50
    assert KEY.encode() not in stored(tmp_path / "out")


def test_a_name_outlasts_its_key_and_tells_files_apart():
    tails = ["/a.tif?sig=1", "/a.tif?sig=2", "/a.tif?year=2&sig=1", "/get?token=1", "/get?token=2"]
    names = [web.name_of(f"https://user:pw@127.0.0.1{tail}") for tail in tails]
    assert [names.index(name) for name in names] == [0, 0, 2, 3, 4]
    assert not any(word in name for name in names for word in ("pw", "sig", "token"))
