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
        triangles = "document.querySelector('#turnable > div').data[1].i.length"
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
