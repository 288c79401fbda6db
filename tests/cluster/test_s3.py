import json
import os
import re
import subprocess
import sys
from contextlib import contextmanager
from unittest import mock
from urllib.parse import unquote

import numpy as np
import pytest
import rasterio.shutil
from rasterio.transform import Affine
from rasterio.windows import Window
from s3fs import S3FileSystem

from pscnn_ray import InputError, files, load_model, map_images, open_review, train
from pscnn_ray.imagery.tiles import Tile, Tiling
from pscnn_ray.runtime import launch
from pscnn_ray.store import lock
from tests.cluster.flaky import flaky_proxy
from tests.support import (
    MINIMAL,
    NORTH_UP,
    check_a_round,
    load,
    pscnn,
    pscnn_apart,
    rows,
    save,
    scene,
    snapshot,
    source_of,
    street,
    vrt,
    wait_for,
)


@pytest.mark.slow
def test_train_and_map_on_s3_give_the_local_result(s3, minimal_run, model, town, tmp_path):
    run = minimal_run
    s3.put(str(town), f"{s3.root}/town", recursive=True)
    s3.put(str(model), f"{s3.root}/model", recursive=True)
    s3.put(save(tmp_path / "district.tif", scene()[0]), f"{s3.root}/town/images/district.tif")
    # The images come after the first page of the listing.
    s3.pipe({f"{s3.root}/town/images/a{n}.xml": b"stray" for n in range(1100)})
    inputs = ["--labels", f"{s3.root}/town/labels.csv", "--unlabelled", f"{s3.root}/town/unlabelled"]
    said = pscnn("train", *inputs, *MINIMAL, "--out", f"{s3.root}/out/run").stdout
    said += pscnn(
        "map", f"{s3.root}/town/images", "--model", f"{s3.root}/model", "--out", f"{s3.root}/out/map"
    ).stdout
    s3.get(f"{s3.root}/out", str(tmp_path / "s3"), recursive=True)
    map_images(tmp_path / "district.tif", model=model, out=tmp_path / "local")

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
    assert (tmp_path / "s3/run/ray.log").exists()
    assert load_model(f"{s3.root}/out/run").card == load_model(run).card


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
        pscnn_apart("map", *paths, "--strict", env=os.environ | {"AWS_ENDPOINT_URL": address})
    assert {method for method, _ in faults} >= {"GET", "HEAD", "PUT"}
    assert {fault for _, fault in faults} == {"busy", "hang up", "cut short"}
    s3.get(f"{s3.root}/out/masks/a.tif", str(tmp_path / "mask.tif"))
    np.testing.assert_array_equal(load(tmp_path / "mask.tif"), scene()[1])


def test_a_window_of_a_large_raster_is_read_by_range(s3, s3_server, tmp_path, monkeypatch):
    pixels = np.random.default_rng(0).integers(0, 256, (3000, 3000, 3), np.uint8)
    s3.put(save(tmp_path / "a.tif", pixels, tiled=True), f"{s3.root}/a.tif")
    tile = Tile(source_of(f"{s3.root}/a.tif"), Window(2000, 2000, 64, 64))
    with counting(s3_server, monkeypatch) as requests:
        np.testing.assert_array_equal(Tiling(0.3, 64).read([tile])[0], pixels[2000:2064, 2000:2064])
    ranges = [re.findall(r"\d+", h["Range"]) for _, path, h in requests if path.endswith("/a.tif")]
    assert 0 < sum(int(last) - int(first) for first, last in ranges) < pixels.nbytes / 5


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


@pytest.mark.parametrize("first_byte", [0, 5_000_000], ids=["on opening", "in the middle"])
def test_a_failed_read_is_no_broken_file_and_a_rerun_maps_only_what_was_missed(
    first_byte, s3, s3_server, model, tmp_path
):
    for n in range(3):
        image = save(
            tmp_path / "a.tif", scene(1600, 1700)[0], NORTH_UP @ Affine.translation(2000 * n, 0)
        )
        s3.put(image, f"{s3.root}/in/{n}.tif")
    out = tmp_path / "out"
    arguments = "map", f"{s3.root}/in", "--model", model, "--bands", "1,2,3", "--out", out

    def refuses(method, path, headers):
        start = int(headers.get("Range", "bytes=0-")[6:].partition("-")[0])
        return method == "GET" and path.endswith("/1.tif") and first_byte <= start < first_byte + 500_000

    with flaky_proxy(s3_server, refuses) as (address, _):
        # A part for each file.
        program = (
            "from pscnn_ray.mapping import blocks as b; b.PART_PIXELS = 0; import pscnn_ray.__main__"
        )
        failed = subprocess.run(
            [sys.executable, "-c", program, *map(str, arguments)],
            env=os.environ | {"AWS_ENDPOINT_URL": address},
            capture_output=True,
            text=True,
        )
    assert failed.returncode == 2
    assert re.fullmatch(r"Error: s3://.*/1.tif: S3 failed .* the same command resumes\n", failed.stderr)
    assert not (out / "summary.json").exists()
    kept = snapshot(out, "parts/probabilities/*")
    assert len(kept) == (2 if first_byte else 0)

    with mock.patch("pscnn_ray.mapping.blocks.PART_PIXELS", 0):
        assert "Mapped 3 files" in pscnn(*arguments).stdout
    assert snapshot(out, "parts/probabilities/*").items() >= kept.items()
    assert len(rows(out / "installations.parquet")) == 6


def test_on_s3_a_replaced_source_of_a_vrt_and_an_edited_result_are_noticed(s3, model, tmp_path):
    save(tmp_path / "in/a.tif", scene()[0])
    vrt(tmp_path / "in/m.vrt", [("a.tif", (0, 0, 128, 96))], 128, 96)
    s3.put(str(tmp_path / "in"), f"{s3.root}/in", recursive=True)
    arguments = {"images": f"{s3.root}/in/m.vrt", "model": model, "out": f"{s3.root}/out"}
    assert map_images(**arguments)["installations"] == 2
    s3.put(save(tmp_path / "in/a.tif", scene(boxes=())[0]), f"{s3.root}/in/a.tif")
    s3.pipe({f"{s3.root}/out/masks/m.tif": b"edited", f"{s3.root}/out/masks/mine.tif": b"mine"})
    with pytest.raises(InputError, match="other imagery"):
        map_images(**arguments)
    assert map_images(**arguments, overwrite=True)["installations"] == 0
    assert s3.cat(f"{s3.root}/out/masks/mine.tif") == b"mine"
    assert list(s3.cat(s3.find(f"{s3.root}/out/set-aside")).values()) == [b"edited"]


def counting(s3_server, monkeypatch, refuses=lambda method, path, headers: False):
    """A proxy for this process, and the requests that pass through it."""
    requests = []

    def note(method, path, headers):
        requests.append((method, unquote(path), headers))
        return refuses(method, path, headers)

    @contextmanager
    def proxy():
        with flaky_proxy(s3_server, note) as (address, _), monkeypatch.context() as patch:
            patch.setenv("AWS_ENDPOINT_URL", address)
            S3FileSystem.clear_instance_cache()
            try:
                yield requests
            finally:
                S3FileSystem.clear_instance_cache()

    return proxy()


def test_requests_for_each_labelled_file_and_none_on_a_resume(s3, s3_server, town, monkeypatch):
    lines = (town / "labels.csv").read_text().splitlines()[:21]
    s3.pipe(
        {
            f"{s3.root}/{name}": (town / name).read_bytes()
            for name in (line.split(",")[0] for line in lines[1:])
        }
    )
    s3.pipe(f"{s3.root}/labels.csv", "\n".join(lines).encode())
    monkeypatch.setattr("pscnn_ray.commands.train.prepare", mock.Mock(side_effect=InputError("stopped")))
    for each_file in (4, 0):
        with counting(s3_server, monkeypatch) as requests, pytest.raises(InputError, match="stopped"):
            train(f"{s3.root}/labels.csv", out=f"{s3.root}/run")
        assert sum(bool(re.search(r"labelled/\d", path)) for _, path, _ in requests) == 20 * each_file


@pytest.mark.slow
def test_requests_for_each_mapped_block(s3, s3_server, model, tmp_path, monkeypatch):
    counts = []
    for blocks in (2, 6):
        s3.put(
            save(
                tmp_path / "a.tif",
                np.tile(street(0, 32, 32)[0], (1, blocks, 1)),
                driver="COG",
                compress="jpeg",
            ),
            f"{s3.root}/in{blocks}/a.tif",
        )
        with counting(s3_server, monkeypatch) as requests:
            map_images(f"{s3.root}/in{blocks}/a.tif", model=model, out=f"{s3.root}/out{blocks}")
        counts.append(
            [
                sum(word in path for _, path, _ in requests)
                for word in (f"in{blocks}/a", f"out{blocks}/parts")
            ]
        )
    reading, parts = (np.array(counts[1]) - counts[0]) / 4
    assert reading <= 2 + 1.5 * (tmp_path / "a.tif").stat().st_size / 6 / 2**18
    assert parts <= 14


@pytest.mark.parametrize("kind", ["public", "requester pays"])
def test_imagery_in_another_owners_bucket(kind, s3, s3_server, model, tmp_path, monkeypatch):
    s3.mkdir(theirs := f"{s3.root}-theirs")
    s3.put(save(tmp_path / "a.tif", scene()[0]), f"{theirs}/a.tif")
    s3.chmod(f"{theirs}/a.tif", "public-read")

    def refuses(method, path, headers):
        signed, pays = "Authorization" in headers, "x-amz-request-payer" in headers
        return (signed if kind == "public" else not pays) if "-theirs" in path else not signed

    command = "map", theirs, "--model", model, "--out", f"{s3.root}/out"
    with counting(s3_server, monkeypatch, refuses):
        if kind == "requester pays":
            assert "AWS_REQUEST_PAYER" in pscnn(*command, code=2).stderr
            monkeypatch.setenv("AWS_REQUEST_PAYER", "requester")
        assert "2 installations" in pscnn(*command).stdout


def test_a_map_on_s3_is_reviewed(s3, city, model):
    s3.put(city.image, f"{s3.root}/a.tif")
    map_images(f"{s3.root}/a.tif", model=model, out=f"{s3.root}/out")
    (review := open_review(f"{s3.root}/out")).answer(city.truly(review.next(12)))
    assert review.save()["answers"]["unanswered"] == 48
    check_a_round(review := open_review(f"{s3.root}/out"))
    summary = review.save()
    assert summary["estimate"]


def test_the_log_can_be_read_while_the_job_runs(s3, monkeypatch):
    monkeypatch.setattr(launch, "UPLOAD_S", 0.05)
    with launch.logging_to(path := f"{s3.root}/ray.log"):
        print("under way")
        wait_for(lambda: s3.exists(path) and b"under way" in s3.cat(path), 20)
