import os
import shutil
import tempfile
from types import SimpleNamespace

import pytest
from hypothesis import settings
from playwright.sync_api import sync_playwright

from pscnn_ray.imagery.town import write_town
from pscnn_ray.runtime.launch import QUIET, connected
from tests.support import BRIEF, MINIMAL, colour_model, free_port, is_real, pscnn, save, street

# Before Ray starts, so that its workers too can reach no S3 but the tests' own.
for name in [name for name in os.environ if name.startswith("AWS_") or name == "RAY_ADDRESS"]:
    del os.environ[name]
os.environ.update(
    QUIET,
    AWS_ENDPOINT_URL=f"http://127.0.0.1:{free_port()}",
    AWS_ACCESS_KEY_ID="testing",
    AWS_SECRET_ACCESS_KEY="a-secret-for-tests",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_EC2_METADATA_DISABLED="true",
    RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
)
os.environ["XDG_STATE_HOME"] = (_STATE := tempfile.TemporaryDirectory()).name  # For web addresses.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A test that needs Ray, or a run that was trained on it, is slow."""
    for item in items:
        if "shared_ray" in item.fixturenames:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def shared_ray():
    """Commands in this process use it, as they would a program's own."""
    with connected(None):
        yield


@pytest.fixture(scope="session")
def model(tmp_path_factory):
    return colour_model(tmp_path_factory.mktemp("model"))


@pytest.fixture
def city(model, tmp_path):
    """A map of `street`, whose finds are all kept."""
    pixels, finds = street()
    image, out = save(tmp_path / "in/street.tif", pixels), tmp_path / "city"
    pscnn("map", image, "--model", model, "--out", out)

    def truly(rows):
        return {row["id"]: "yes" if is_real(finds, row["geometry"]) else "no" for row in rows}

    return SimpleNamespace(out=out, image=image, pixels=pixels, finds=finds, truly=truly)


@pytest.fixture
def page():
    """In Chromium. An error on its console, a dialog or a request to elsewhere fails the test."""
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not on PATH, so pages are not opened")
    with sync_playwright() as playwright:
        browser, trouble = playwright.chromium.launch(executable_path=chromium), []

        def new_page(**device):
            context = browser.new_context(**device)
            context.on("console", lambda line: line.type == "error" and trouble.append(line.text))
            context.on("weberror", lambda error: trouble.append(error.error))
            context.on("dialog", lambda dialog: trouble.append(dialog.message))
            own = ("data:", "file:", "http://127.0.0.1:")
            context.on("request", lambda asked: asked.url.startswith(own) or trouble.append(asked.url))
            return context.new_page()

        page = new_page()
        page.trouble, page.on_device = trouble, new_page
        yield page
        assert not trouble


@pytest.fixture(scope="session")
def town(tmp_path_factory):
    folder = tmp_path_factory.mktemp("town")
    write_town(str(folder), size=864, labels=120)
    return folder


@pytest.fixture(scope="session")
def inputs(town):
    return ["--labels", town / "labels.csv", "--unlabelled", town / "unlabelled"]


@pytest.fixture(scope="session")
def run(shared_ray, inputs, tmp_path_factory):
    """The demo's recipe, just long enough to find panels. `output.txt` beside it is what it said."""
    folder = tmp_path_factory.mktemp("trained")
    result = pscnn("train", *inputs, *BRIEF, "--out", folder / "run")
    (folder / "output.txt").write_text(result.stdout + result.stderr)
    return folder / "run"


@pytest.fixture(scope="session")
def minimal_run(shared_ray, inputs, tmp_path_factory):
    """What an undisturbed run gives, for those on S3 and those that are killed."""
    out = tmp_path_factory.mktemp("minimal")
    pscnn("train", *inputs, *MINIMAL, "--out", out)
    return out


@pytest.fixture(scope="session")
def compared(run, town, tmp_path_factory):
    out = tmp_path_factory.mktemp("compared")
    pscnn("compare", "--run", run, "--images", town / "images", "--truth", town / "truth", "--out", out)
    return out


@pytest.fixture(scope="session")
def dinov2(tmp_path_factory):
    """The library's DINOv2 with random weights, and those as it publishes them."""
    import torch
    from transformers import Dinov2Config, Dinov2Model

    from pscnn_ray.store import weights

    torch.manual_seed(0)
    shape = {"hidden_size": 128, "num_attention_heads": 2, "num_hidden_layers": 3, "image_size": 70}
    network = Dinov2Model(Dinov2Config(**shape)).eval().requires_grad_(False)
    for parameter in network.parameters():
        parameter += 0.1 * torch.randn_like(parameter)
    network.save_pretrained(folder := tmp_path_factory.mktemp("dinov2"))
    return network, weights.pretrained(str(folder))
