import json
import os

import numpy as np
import pytest
import rasterio.shutil

from pscnn_ray import InputError, files, map_images
from pscnn_ray.imagery.options import ImageOptions
from pscnn_ray.imagery.source import inspect
from pscnn_ray.imagery.tiles import Tile, Tiling
from pscnn_ray.imagery.windows import Window
from pscnn_ray.store import lock
from tests.cluster.flaky import flaky_proxy
from tests.support import BRIEF, load, pscnn, rows, save, scene


def test_train_and_map_on_s3_give_the_local_result(s3, run, town, tmp_path):
    s3.put(str(town), f"{s3.root}/town", recursive=True)
    # The images come after the first page of the listing.
    s3.pipe({f"{s3.root}/town/images/a{n}.xml": b"stray" for n in range(1100)})
    inputs = ["--labels", f"{s3.root}/town/labels.csv", "--unlabelled", f"{s3.root}/town/unlabelled"]
    said = pscnn("train", *inputs, *BRIEF, "--out", f"{s3.root}/out/run").stdout
    said += pscnn(
        "map", f"{s3.root}/town/images", "--model", f"{s3.root}/out/run", "--out", f"{s3.root}/out/map"
    ).stdout
    s3.get(f"{s3.root}/out", str(tmp_path / "s3"), recursive=True)
    map_images(town / "images", model=run, out=tmp_path / "local")

    paths = ("id", "source", "reader")
    for table in ("pseudo_labels", "corrections/round-002"):
        assert rows(tmp_path / "s3/run" / table, *paths) == rows(run / table, *paths)
    remote, local = tmp_path / "s3/map", tmp_path / "local"
    assert (
        rows(remote / "installations.parquet", "source")
        == rows(local / "installations.parquet", "source")
        != []
    )
    np.testing.assert_array_equal(
        load(remote / "masks/district.tif"), load(local / "masks/district.tif")
    )
    kept = b"".join(path.read_bytes() for path in (tmp_path / "s3").rglob("*") if path.is_file())
    assert b"a-secret-for-tests" not in kept + said.encode()
    assert (tmp_path / "s3/run/ray.log").stat().st_size


def test_side_files_and_vrts_are_found_on_s3(s3, model, tmp_path):
    original = save(tmp_path / "in/a.tif", scene()[0])
    for name, driver in (("b.vrt", "VRT"), ("c.png", "PNG")):
        rasterio.shutil.copy(original, tmp_path / "in" / name, driver=driver)
    s3.put(str(tmp_path / "in"), f"{s3.root}/in", recursive=True)
    summary = map_images(f"{s3.root}/in/*.*", model=model, out=f"{s3.root}/out", formats=["gpkg"])
    assert (summary["inputs"], summary["rejected"], summary["installations"]) == (3, 0, 2)
    assert "in_pixels" not in json.loads(s3.cat(f"{s3.root}/out/summary.json"))


def test_passing_errors_are_retried(s3, s3_server, model, tmp_path):
    image = save(tmp_path / "a.tif", scene()[0])
    s3.put(image, f"{s3.root}/in/a.tif")
    s3.put(str(model), f"{s3.root}/model", recursive=True)
    with flaky_proxy(s3_server) as (address, faults):
        paths = f"{s3.root}/in", "--model", f"{s3.root}/model", "--out", f"{s3.root}/out"
        pscnn("map", *paths, "--strict", env=os.environ | {"AWS_ENDPOINT_URL": address})
    assert {method for method, _ in faults} >= {"GET", "HEAD", "PUT"}
    assert {fault for _, fault in faults} == {"busy", "hang up", "cut short"}
    s3.get(f"{s3.root}/out/masks/a.tif", str(tmp_path / "mask.tif"))
    np.testing.assert_array_equal(load(tmp_path / "mask.tif"), scene()[1])


def test_a_window_of_a_large_raster_is_read_by_range(s3, tmp_path, monkeypatch):
    import s3fs.core

    pixels = np.random.default_rng(0).integers(0, 256, (3000, 3000, 3), np.uint8)
    s3.put(save(tmp_path / "a.tif", pixels, tiled=True), f"{s3.root}/a.tif")
    sizes, fetch = [], s3fs.core.S3File._fetch_range
    monkeypatch.setattr(
        s3fs.core.S3File, "_fetch_range", lambda f, a, b: sizes.append(b - a) or fetch(f, a, b)
    )
    tile = Tile(inspect(f"{s3.root}/a.tif", ImageOptions()), Window(2000, 2000, 64, 64))
    np.testing.assert_array_equal(Tiling(0.3, 64).read([tile])[0], pixels[2000:2064, 2000:2064])
    assert 0 < sum(sizes) < pixels.nbytes / 5


@pytest.mark.parametrize("remote", [False, True])
def test_two_commands_never_share_a_folder(remote, s3, tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT_S", 0.2)
    folder = f"{s3.root}/out" if remote else str(tmp_path)
    with lock.locked(folder), pytest.raises(InputError, match="another command"), lock.locked(folder):
        pass
    files.write(f"{folder}/.lock", b"left by a killed command")
    with lock.locked(folder):
        files.write(f"{folder}/result", b"made")
    assert files.read(f"{folder}/result") == b"made"


def test_a_missing_bucket_is_bad_input(s3, model, tmp_path):
    image = save(tmp_path / "a.tif", scene()[0])
    assert (
        "can't be written"
        in pscnn("map", image, "--model", model, "--out", "s3://nowhere/a", code=2).stderr
    )
