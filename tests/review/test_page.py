"""The page in a real browser, against the real command."""

import re
import signal
import subprocess
from contextlib import ExitStack

import geopandas
import pytest
import urllib3
from playwright.sync_api import expect

from pscnn_ray import map_images, totals
from pscnn_ray.inventory.log import Log
from tests.support import command, read_json, rows, save

HOSTILE = "<img src=x onerror=alert(1)>"


@pytest.fixture
def serve(request):
    page = request.getfixturevalue("page") if "page" in request.fixturenames else None
    with ExitStack() as stack:

        def start(folder):
            server = subprocess.Popen(
                command("review", folder, "--no-browser"),
                stdout=subprocess.PIPE,
                text=True,
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            )
            stack.enter_context(server)
            stack.callback(server.kill)
            return server, re.search(r"http://\S+", server.stdout.readline())[0]

        yield start
        for tab in page.context.pages if page else ():
            tab.goto("about:blank")  # An open page asks its server for changes.


def enter(page, link):
    page.goto(link)
    page.wait_for_selector("body[data-ready]")
    if page.is_visible("#welcome"):
        page.keyboard.press("Enter")


def shown(page):
    expect(page.locator("#grid .card").first).to_be_visible()
    return page.eval_on_selector_all("#grid .card", "cards => cards.map((card) => card.dataset.id)")


def standing(folder):
    return {verdict.id: verdict.answer for verdict in Log(str(folder)).read()}


def test_teach_and_check_by_keyboard(page, serve, city):
    truth, (_, link) = city.truly(rows(city.out / "candidates.parquet")), serve(city.out)
    page.goto(link)
    expect(page.locator("#welcome")).to_be_visible()
    page.keyboard.press("Enter")
    ids = shown(page)
    for key in ("u", "ArrowLeft", "o", "Space", "-"):
        page.keyboard.press(key)
    expect(page.locator("#closer .file")).to_contain_text("in street")
    expect(page.locator("#closer svg")).to_be_hidden()
    for key in ("Escape", "o", *(truth[name][0] for name in ids), "u", "z"):
        page.keyboard.press(key)
    expect(page.locator("#grid [data-taken=yes], #grid [data-taken=no]")).to_have_count(24)
    expect(page.locator("[aria-busy=true]")).to_have_count(0)
    assert standing(city.out) == {name: truth[name] for name in ids}
    expect(page.locator("#totals")).not_to_contain_text("60 installations")
    assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 0)")

    page.keyboard.press("2")
    expect(page.locator("#progress")).to_contain_text("after 12 more")
    checks = shown(page)
    assert not set(checks) & set(ids)
    assert not re.search("kept|rejected", page.inner_text("#grid"))
    for name in checks:
        page.keyboard.press(truth[name][0])
    expect(page.locator("#progress")).to_contain_text("from 24 checks")
    page.keyboard.press("Enter")
    expect(page.locator("#grid .card")).to_have_count(12)
    page.keyboard.press("Shift+N")
    expect(page.locator("#progress")).to_contain_text("±0.0%")
    page.keyboard.press("s")
    expect(page.locator("#save")).to_have_text("Saved", timeout=30_000)
    assert read_json(city.out / "summary.json")["installations"] == [*standing(city.out).values()].count(
        "yes"
    )


def test_by_mouse_through_a_second_tab_a_reload_and_a_killed_server(page, serve, city):
    server, link = serve(city.out)
    page.set_viewport_size({"width": 820, "height": 1100})
    enter(page, link)
    assert page.evaluate("document.documentElement.scrollWidth") <= 820
    ids = shown(page)
    page.click("#grid .card:nth-child(3) [data-answer=yes]")
    page.wait_for_selector("[data-taken=yes]")
    enter(tab := page.context.new_page(), link + "#check")
    tab.set_viewport_size({"width": 1440, "height": 800})
    others = shown(tab)
    tab.click("[data-rest=no]")
    expect(tab.locator("[data-taken=no]")).to_have_count(24)
    tab.close()

    page.reload()
    page.wait_for_selector("body[data-ready]")
    assert not {ids[2], *others} & set(shown(page))
    page.wait_for_load_state("networkidle")
    server.kill()
    server.wait()
    page.click("#grid .card:nth-child(1) [data-answer=yes]")
    expect(page.locator("#trouble")).to_contain_text("was not taken")
    expect(page.locator("[data-taken=yes]")).to_have_count(0)
    assert all("ERR_CONNECTION" in line for line in page.trouble)
    page.trouble.clear()

    server, link = serve(city.out)
    enter(page, link)
    expect(page.locator("#advice")).to_contain_text("25 of 60 answered")
    page.wait_for_load_state("networkidle")
    page.goto("about:blank")
    server.send_signal(signal.SIGINT)
    assert server.wait(60) == 0
    assert read_json(city.out / "summary.json")["answers"]["no"] == 24


def test_the_map(page, serve, city):
    enter(page, serve(city.out)[1] + "#map")
    expect(page.locator("#map path")).to_have_count(60)
    expect(page.locator(".leaflet-control-scale")).to_contain_text(" m")
    page.wait_for_selector(".leaflet-tile-loaded")
    box = page.locator("#map path").last.bounding_box()
    page.mouse.click(x := box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
    page.click("#closer [data-answer=no]")
    page.keyboard.press("Escape")
    expect(page.locator("#map path[fill-opacity='0.3'][stroke-dasharray]")).to_have_count(1)

    page.mouse.click(x, box["y"] - 8)
    page.click("text=Mark a missed array here")
    expect(page.locator("#advice")).to_contain_text("1 marked as missed")
    page.click("#undo")
    expect(page.locator("#advice")).to_contain_text("0 marked as missed")
    for key in ("3", "Enter", "Enter"):  # The street's middle is bare.
        page.keyboard.press(key)
    expect(page.locator("#advice")).to_contain_text("1 marked as missed")
    scale = page.inner_text(".leaflet-control-scale")
    page.keyboard.press("Equal")
    expect(page.locator(".leaflet-control-scale")).not_to_have_text(scale)


def test_an_open_page_follows_other_commands_and_shows_a_drawn_outline(page, serve, city):
    enter(page, serve(city.out)[1] + "#map")
    expect(page.locator("#totals")).to_contain_text("241 kWp")
    totals(city.out, kwp_per_m2=0.34)
    expect(page.locator("#totals")).to_contain_text("483 kWp", timeout=30_000)
    expect(page.locator("#save")).to_have_text("Saved")
    frame = geopandas.read_file(city.out / "installations.gpkg")
    frame.loc[0, "geometry"] = frame.geometry[0].buffer(3)
    frame[:-2].to_file(city.out / "installations.gpkg", layer="installations")
    expect(page.locator("#totals")).to_contain_text("58 installations", timeout=30_000)
    expect(page.locator("#save")).to_have_text("Save")
    expect(page.locator("#map path[fill-opacity='0.3']:not([stroke-dasharray])")).to_have_count(1)


def test_images_with_no_place_get_no_map_and_names_stay_text(page, serve, city, model, tmp_path):
    out = tmp_path / HOSTILE
    map_images(save(tmp_path / f"{HOSTILE}.tif", city.pixels, None, None), model=model, out=out)
    enter(page, serve(out)[1] + "#map")
    expect(page.locator("[data-view=map]")).to_be_hidden()
    page.click("#grid .picture")
    expect(page.locator("#closer .file")).to_contain_text(HOSTILE)
    assert page.inner_text("h1") == HOSTILE


def test_the_server_answers_only_its_own_page(serve, city):
    _, link = serve(city.out)
    root, body = (
        link.rsplit("/", 2)[0],
        {"answers": {rows(city.out / "candidates.parquet")[0]["id"]: "no"}},
    )

    def status(url, headers=None, **options):
        return urllib3.request(
            "POST" if options else "GET", url, headers=headers, redirect=False, **options
        ).status

    assert root.startswith("http://127.0.0.1:")
    assert [status(f"{root}/{path}") for path in ("", "status", "wrong/status")] == [403] * 3
    assert status(link, {"Host": "elsewhere.example"}) == 403
    assert status(f"{link}answers", {"Origin": "http://elsewhere.example"}, json=body) == 403
    assert {
        status(link + path) for path in ("page/..%2fserver.py", "summary.json", "pictures/1/none")
    } == {404}
    assert status(f"{link}answers", json={"answers": 3}) == 400
    assert not standing(city.out)
    assert status(f"{link}answers", {"Origin": root}, json=body) == 200
