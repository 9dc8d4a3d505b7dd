"""Each job's page in Chromium, without a network."""

import io
import json
import re
import shutil
from pathlib import Path

import known
import numpy as np
import pytest
from browser import CHROMIUM, Browser
from PIL import Image

from symstat.cli import main
from symstat.report import write_report
from symstat.report.methods import methods
from symstat.results.folder import StoredResult

MARKUP = "<img src=x onerror=alert(1)><!--;close all"
KINDS = {
    "feature": "--sym D3 --particles 600",
    "structure": "--sym D3 --particles 600 --asymmetry unequal",
    "states": "--sym C4 --particles 600 --asymmetry states",
    "none": "--sym C4 --particles 300 --occupancy 0",
}
RUNS = [
    *((job, "feature") for job in ("stats", "cluster", "classify", "locate")),
    ("relax", "structure"),
    ("subunits", "states"),
    ("explore", "none"),
]
needs_chromium = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    home = tmp_path_factory.mktemp("pages") / MARKUP

    def result_of(job, kind):
        options, out = {**KINDS, "path": KINDS["states"]}[kind].split(), home / f"{job}-{kind}"
        if not (home / kind).exists():
            assert main(["simulate", *options, "--box", "32", "--snr", "0", "--quiet", "--out", str(home / kind)]) == 0
        if not out.exists():
            known.run(job, home / kind / "particles.star", out, *options[:2])
        return StoredResult(out)

    return result_of


@pytest.fixture(scope="module")
def browser():
    with Browser() as opened:
        yield opened


@pytest.mark.parametrize("kind", KINDS)
def test_one_command_names_the_kind_and_has_class_averages(run, kind):
    summary = run("explore", kind).summary
    assert summary["kind"] == kind and "classes.mrcs" in summary["files"]
    assert bool(summary["classes"][0]["highlights"]) == (kind != "none")


def view(browser):
    box = browser.value("document.querySelector('#turnable > div').getBoundingClientRect().toJSON()")
    picture = browser.screenshot(**{name: box[name] for name in ("x", "y", "width", "height")})
    return box, np.asarray(Image.open(io.BytesIO(picture)).convert("RGB"), float)


@needs_chromium
@pytest.mark.parametrize(("job", "kind"), RUNS)
def test_the_view_draws_and_turns_and_links_and_downloads_work(run, browser, job, kind):
    result = run(job, kind)
    assert (result.folder / "report.html").stat().st_size < 15e6
    assert browser.open(result.folder / "report.html", 1100, 1000) == "drawn"
    browser.until(lambda: (view(browser)[1] < 230).any(axis=2).mean() > 0.003)
    box, before = view(browser)
    browser.drag(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2, 120)
    browser.until(lambda: np.abs(view(browser)[1] - before).mean() > 0.3)
    if job in ("locate", "relax", "subunits"):
        set_control(browser, "map", "Difference") if job == "relax" else None
        before, triangles = view(browser)[1], "document.querySelector('#turnable > div').data[1].i.length"
        many = browser.value(triangles)
        browser.value("contour.value = 0; contour.dispatchEvent(new Event('input'))")
        assert browser.until(f"{triangles} > {many}") and (np.ptp(before, axis=2) > 100).mean() > 0.001
    links = browser.value("[...document.querySelectorAll('nav a')].map(a => !!document.querySelector(a.hash))")
    assert len(links) > 3 and all(links) and MARKUP in browser.value("input.textContent")
    shutil.rmtree(browser.downloads, ignore_errors=True)
    name = browser.value("(link => (link.click(), link.download))(document.querySelector('figcaption a'))")
    browser.value("document.getElementById('save-view').click()")
    for file in (name, "view1.png"):
        browser.until((browser.downloads / file).exists)
        assert Image.open(browser.downloads / file).width > 300
    assert browser.errors == browser.requests == []
    script = (result.folder / "view.cxc").read_text()
    assert "close" not in script and set(re.findall(r"^open (\S+)", script, re.MULTILINE)) <= set(
        result.summary["files"]
    )


@needs_chromium
def test_all_classes_can_be_paged_through(run, browser):
    result, seen = run("locate", "feature"), []
    browser.open(result.folder / "report.html")
    for _ in range(int(browser.value("page.max"))):
        seen += browser.value("[...document.querySelectorAll('.label')].map(own => parseInt(own.textContent))")
        browser.value("next.click()")
    assert sorted(seen) == list(range(1, len(result.summary["classes"]) + 1))


@needs_chromium
def test_without_webgl_there_is_a_still_picture(run):
    with Browser("--disable-3d-apis") as plain:
        assert plain.open(run("locate", "feature").folder / "report.html") == "still"
        assert plain.value("still.offsetHeight") > 300 and plain.errors == []


@needs_chromium
@pytest.mark.parametrize(
    "folder", sorted((Path(__file__).parents[1] / "fixtures" / "results-1").glob("*/summary.json"))
)
def test_results_of_format_1_get_the_page(browser, folder, tmp_path):
    shutil.copytree(folder.parent, tmp_path / "old")
    if json.loads(folder.read_text())["job"] in ("simulate", "reframe"):
        pytest.skip("it has no report")
    write_report(StoredResult(tmp_path / "old"))
    assert browser.open(tmp_path / "old" / "report.html") == "drawn" and browser.errors == []


def test_the_gallery_is_saved_by_page_or_whole_with_truetype_fonts(run, tmp_path, capsys):
    folder = str(run("locate", "feature").folder)
    assert main(["figure", folder, "gallery", "--page", "all", "--out", str(tmp_path / "all.pdf")]) == 0
    content = (tmp_path / "all.pdf").read_bytes()
    assert b"/Count 3" in content and b"/FontFile2" in content and b"/Type3" not in content
    assert main(["figure", folder, "gallery", "--page", "3", "--out", str(tmp_path / "last.png")]) == 0
    assert main(["figure", folder, "gallery", "--page", "4"]) == 2 and "from 1 to 3" in capsys.readouterr().err


def test_nothing_misleads(run, capsys):
    assert {len(entry["highlights"]) for entry in run("classify", "feature").summary["classes"]} <= {0, 1}
    assert "about as widely as uniform" in (run("stats", "feature").folder / "report.html").read_text()
    assert "not set" not in (run("locate", "feature").folder / "report.html").read_text().partition("<script")[0]
    capsys.readouterr()
    assert main([]) == 0 and "symstat explore run_data.star" in capsys.readouterr().out


@needs_chromium
def test_a_motion_plays_and_pauses(run, browser, monkeypatch):
    monkeypatch.setattr("symstat.models.search.form._DECISIVE_NATS", np.inf)  # so the states are shown as a path
    result, corners = run("subunits", "path"), "document.querySelector('#turnable > div').data[1].x.join()"
    assert browser.open(result.folder / "report.html", 1100, 1000) == "drawn"
    first = browser.value(corners)
    browser.value("play.click()")
    assert browser.until("frame.value >= 3") and browser.value("(play.click(), play.textContent)") == "Play"
    assert browser.until(lambda: browser.value(corners) != first) and browser.errors == []


CAMERAS = "[...turnable.children].map(view => Object.values(view.layout.scene.camera.eye))"
LAYERS = "turnable.firstChild.data.map(trace => trace.name)"


def set_control(browser, name, value, event="change"):
    browser.value(f"(own => (own.value = {value!r}, own.dispatchEvent(new Event({event!r}))))(byId({name!r}))")


def middle_of(browser):
    box = view(browser)[0]
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


@needs_chromium
def test_a_structure_is_shown_as_its_own_map_and_the_key_hides_layers(run, browser):
    browser.open(run("relax", "structure").folder / "report.html", 1100, 1000)
    corners = "turnable.firstChild.data[0].x.join()"
    assert browser.value("map.value") == "Without symmetry" and "more density" not in browser.value(LAYERS)
    relaxed = browser.value(corners)
    set_control(browser, "map", "With symmetry")
    assert browser.value(corners) != relaxed and "symmetric average" in browser.value("byId('view-caption').innerText")
    set_control(browser, "map", "Difference")
    for shown in (False, True):
        browser.value("[...key.children].find(entry => entry.textContent == 'more density').click()")
        assert ("more density" in browser.value(LAYERS)) == shown and "particle" in browser.value(LAYERS)
    assert browser.errors == []


@needs_chromium
def test_the_view_keeps_its_turn_and_zoom_and_saves_what_is_on_screen(run, browser):
    browser.open(run("subunits", "states").folder / "report.html", 1100, 1000)
    first, (x, y) = np.array(browser.value(CAMERAS)), middle_of(browser)
    browser.wheel(x, y, -100)
    browser.until(lambda: np.linalg.norm(browser.value(CAMERAS)) < 0.95 * np.linalg.norm(first))
    zoomed = browser.value(CAMERAS)
    set_control(browser, "contour", 1, "input")
    assert browser.value(CAMERAS) == zoomed == zoomed[::-1] and browser.value("level.innerText") == "0.3 of the peak"

    before = view(browser)[1]
    browser.drag(x, y, 120)
    browser.until(lambda: np.abs(view(browser)[1] - before).mean() > 0.3)
    shutil.rmtree(browser.downloads, ignore_errors=True)
    browser.value("byId('save-view').click()")
    browser.until((browser.downloads / "view1.png").exists)
    saved = np.asarray(Image.open(browser.downloads / "view1.png").convert("RGB").resize(before.shape[1::-1]), float)
    assert np.abs(saved - view(browser)[1]).mean() < np.abs(saved - before).mean() / 2
    browser.value("byId('reset-view').click()")
    assert np.allclose(browser.value(CAMERAS), first) and browser.errors == []


@needs_chromium
def test_the_wheel_beside_the_model_scrolls_the_page(run, browser):
    browser.open(run("locate", "feature").folder / "report.html", 1100, 1000)
    first, (x, y) = browser.value(CAMERAS), middle_of(browser)
    browser.wheel(x - 400, y, 100)
    assert browser.until("scrollY > 50") and browser.value(CAMERAS) == first


@needs_chromium
def test_the_keyboard_reaches_the_view_and_the_commands(run, browser):
    browser.open(run("locate", "feature").folder / "report.html", 1100, 1000)
    first = np.array(browser.value(CAMERAS)[0])

    def tab_to(selector):
        for _ in range(30):
            browser.press("Tab", 9)
            if browser.value(f"document.activeElement.matches({selector!r})"):
                return True
        return False

    assert tab_to("#turnable")
    for key in ("ArrowLeft", "+"):
        browser.press(key)
    eye = np.array(browser.value(CAMERAS)[0])
    assert np.linalg.norm(eye) < np.linalg.norm(first) and np.linalg.norm(np.cross(eye, first)) > 0.1
    assert tab_to("pre") and tab_to(".copy")
    browser.value("document.activeElement.click()")
    browser.until("document.activeElement.textContent == 'Copied'")
    browser.value("(own => (document.body.append(own), own.focus()))(document.createElement('textarea'))")
    browser.call("Input.dispatchKeyEvent", type="keyDown", key="v", commands=["paste"])
    assert browser.until("document.activeElement.value") == browser.value("document.querySelector('pre').textContent")


@needs_chromium
def test_a_cluster_can_be_chosen_and_the_controls_match_the_pictures_after_going_back(results, browser):
    result = results.classify()
    write_report(result)
    labels = "[...document.querySelectorAll('.label, .title')].map(own => own.textContent)"
    browser.open(result.folder / "report.html")
    set_control(browser, "cluster-choice", 1)
    title, *classes = browser.value(labels)
    assert title == "Cluster 1: symmetric view" and len(classes) == 12
    assert all(own.endswith("cluster 1") for own in classes) and browser.value("page.value") == "2"

    browser.value("[...document.querySelectorAll('#files a')].find(link => link.text == 'summary.json').click()")
    assert browser.until("location.pathname.endsWith('summary.json') && document.body.innerText.includes('classify')")
    browser.value("history.back()")
    browser.until("document.readyState == 'complete' && document.body.dataset.scene")
    chosen, page = browser.value("[byId('cluster-choice').value, page.value]")
    assert browser.value(labels)[0].startswith(f"Cluster {chosen}") and page == {"1": "2", "2": "1"}[chosen]


@needs_chromium
def test_print_has_the_still_picture_and_the_contents_come_first(run, browser):
    browser.open(run("locate", "feature").folder / "report.html")
    assert browser.value("document.querySelector('nav').offsetTop < turnable.offsetTop && !still.offsetHeight")
    assert "surfaces" in browser.value("byId('figure-names').innerText")
    browser.call("Emulation.setEmulatedMedia", media="print")
    heights = browser.value("[still.offsetHeight, turnable.offsetHeight]")
    browser.call("Emulation.setEmulatedMedia", media="")
    assert heights[0] > 300 and heights[1] == 0


@needs_chromium
@pytest.mark.parametrize("job", ["explore", "locate", "relax", "subunits"])
def test_a_page_that_found_nothing_has_no_words_of_a_finding(run, browser, job):
    browser.open(run(job, "none").folder / "report.html")
    text = browser.value("document.body.innerText")
    assert not re.findall(r"assigned poses|differs most|pose moved|dashed box|most probable mate|refined with", text)


def test_the_methods_hold_the_results(run):
    for job, kind, key in (("locate", "feature", "confident_particles"), ("relax", "structure", "confident_particles")):
        summary = run(job, kind).summary
        assert f"{summary[key]} of 600 with a probability" in methods(summary)
    summary = run("subunits", "states").summary
    assert f"subunits in state 2 made up {summary['states'][1]['counts'][0]:.1%} (" in methods(summary)


def test_surfaces_are_saved_for_print_from_any_side_and_at_any_contour(run, tmp_path, capsys):
    folder = str(run("relax", "structure").folder)

    def covered(*flags):
        assert main(["figure", folder, "surfaces", *flags, "--overwrite", "--out", str(tmp_path / "map.png")]) == 0
        red, _, blue = np.asarray(Image.open(tmp_path / "map.png").convert("RGB"), int)[:1300].T
        return (red == blue) & (red < 240)

    above = covered("--view", "z", "--contour", "0.2")
    assert len(above) == 3000 and covered("--view", "z", "--contour", "0.8").sum() < 0.9 * above.sum()
    assert (covered("--view=-90,90", "--contour", "0.2") == above).all()
    assert (covered("--view", "x", "--contour", "0.2") != above).sum() > 0.02 * above.sum()
    for flags, cause in (("--view up", "azimuth"), ("--contour 2", "between 0 and 1"), ("--map none", "no map")):
        assert main(["figure", folder, "surfaces", *flags.split(), "--out", str(tmp_path / "no.png")]) == 2
        assert cause in capsys.readouterr().err
