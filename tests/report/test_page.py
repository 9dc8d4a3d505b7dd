import html
import json
import os
import re
import shutil
import subprocess

import pytest

from symstat.report import write_report
from symstat.report.verdict import methods, verdict

MARKUP = """<script>alert(1)</script><img src=x onerror="alert(2)"></title>{{ 7*7 }} $\\frac$ &amp; 'Qβ'"""
# Stands beside the report, which itself allows no scripts, and writes down what the browser made of it.
PROBE = """<!DOCTYPE html><meta charset="utf-8"><iframe src="report.html" width="500" onload="
const page = this.contentDocument;
document.body.textContent = JSON.stringify({
  title: page.title,
  input: page.getElementById('input').textContent,
  first: page.querySelector('main').firstElementChild.innerText,
  warnings: [...page.querySelectorAll('#warnings li')].map(item => item.textContent),
  cells: [...page.querySelectorAll('#parameters td')].map(cell => cell.textContent),
  widths: [...page.images].map(image => image.naturalWidth),
  scripts: page.scripts.length,
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
})"></iframe>"""


def page_of(result):
    write_report(result)
    return (result.folder / "report.html").read_text(encoding="utf-8")


def sections(page):
    return re.findall(r'<section id="([^"]+)"', page)


def in_chromium(folder, profile):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("Chromium is not on the PATH")
    (folder / "probe.html").write_text(PROBE, encoding="utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    command = [browser, *flags.split(), "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.append("--no-sandbox")
    command += [f"--user-data-dir={profile}", "--allow-file-access-from-files", "--dump-dom"]
    done = subprocess.run([*command, (folder / "probe.html").as_uri()], capture_output=True, check=True, timeout=120)
    return json.loads(html.unescape(re.search("<body>(.*)</body>", done.stdout.decode(), re.DOTALL)[1]))


def test_the_answer_comes_first_and_the_page_stands_alone(results):
    result = results.locate(warnings=["Look out."], left_out_rows=[4, 9])
    page = page_of(result)
    figures = ["projections", "slices", "sites", "gallery", "confidence", "fsc", "sphere"]
    assert sections(page) == ["answer", "warnings", "view", "site-table", *figures, "parameters", "methods", "files"]
    text = html.unescape(page)
    for expected in (verdict(result.summary), methods(result.summary), "Look out.", "damaged image: 2 particles"):
        assert expected in text
    assert set(re.findall(r'(?:src|href)="([^#][^/"]*)', page.partition("<script")[0])) == {"data:image", "."}
    assert result.folder.name not in page


def test_no_finding_is_pictured_where_there_is_none(results):
    found = sections(page_of(results.locate(detected=False)))
    assert found == ["answer", "view", "unit", "parameters", "methods", "files"]
    assert "rounds" not in sections(page_of(results.classify(boxed=False)))
    assert "<img" not in page_of(results.classify(fitting_symmetry="I1"))


def test_long_lists_are_cut_and_say_where_the_rest_is(results):
    page = page_of(results.cluster("C3", clusters=200))
    assert "the first 50 of 200" in page and page.count("<tr>") < 80


def test_chromium_decodes_every_picture_of_a_finding(results, tmp_path):
    result = results.locate()
    write_report(result)
    seen = in_chromium(result.folder, tmp_path)
    assert seen["first"] == verdict(result.summary) and seen["widths"] == [1000, 800, 800, *[1000] * 5]


def test_chromium_shows_the_pictures_and_keeps_markup_as_text(results, tmp_path):
    name = MARKUP + "x" * 200 + "\udcff.star"  # as Python reads a byte that is not UTF-8
    result = results.stats(compare=name, input=name, warnings=[MARKUP])
    write_report(result)
    seen, shown = in_chromium(result.folder, tmp_path), name.replace("\udcff", "\ufffd")
    assert seen["input"] == shown and seen["title"].endswith(shown) and seen["cells"].count(shown) == 2
    assert seen["warnings"] == [MARKUP] and seen["scripts"] == 4  # plotly, the data, and our two
    assert seen["first"].startswith(verdict(result.summary).splitlines()[0]) and "75% within 5°" in seen["first"]
    assert seen["widths"] == [1000] * 5
    assert seen["overflow"] == 0
