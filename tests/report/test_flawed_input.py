"""What the reports of all image jobs say and draw of wrong axes, unfit particles, conformations and filters."""

import re
from dataclasses import asdict

import numpy as np
import pytest

from symstat.options import ExploreOptions
from symstat.report import draw_figure, figure_caption, figure_names
from symstat.report.page import render_page
from symstat.report.tables import file_table, site_table
from symstat.report.verdict import methods, verdict
from symstat.results.scene import GREY, scene_of


@pytest.fixture(scope="module")
def summaries(results):
    return [results.classify().summary, results.locate().summary, results.locate(detected=False).summary]


def as_explored(summary, kind):
    answer = {"kind": kind, "answered_by": summary["job"], "answer_parameters": summary["parameters"]}
    return {**summary, **answer, "job": "explore", "parameters": asdict(ExploreOptions())}


def pixels(result, name):
    canvas = draw_figure(result, name).canvas
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())


def test_a_clean_set_reads_as_a_result_of_an_earlier_release(results):
    earlier = results.locate()
    now = results.sorted(earlier).summary
    assert (verdict(now), methods(now)) == (verdict(earlier.summary), methods(earlier.summary))


@pytest.mark.parametrize(
    ("flaw", "said", "method"),
    [
        ({"tilt_degrees": 4.04, "offset_angstrom": 0.0}, "lay 4.0° and 0.0 Å", "turned by 4.0°"),
        ({"mates_known": True}, "already tell the symmetry mates apart", ""),
        ({"unfit_count": 60, "unfit_share": 0.15}, "60 particles (15%)", "which left 340 particles"),
        ({"unfit_count": 200, "unfit_share": 0.5}, "With so many", "(200, or 50%)"),
        ({"symmetric_variation": True}, "That is no asymmetry", "variation that keeps the symmetry"),
        ({"image_filter": "blurred"}, "low-pass filtered or denoised", "no detection limit"),
        ({"image_filter": "sharpened"}, "Give the unfiltered images", "sharpened or high-pass"),
    ],
)
def test_every_job_names_each_flaw_after_its_answer(summaries, flaw, said, method):
    for summary in summaries:
        flawed = {**summary, "unfit_count": 0, **flaw}
        *answer, last = verdict(flawed).splitlines()
        assert answer == verdict(summary).splitlines() and said in last and method in methods(flawed)


def test_a_corrected_frame_is_said_once_and_its_poses_are_not_called_unchanged(results):
    warnings = ["The axes of I2 lie 4.0 degrees and 3.0 A from where the poses put them.", "Look out."]
    page = render_page(results.locate(detected=False, tilt_degrees=4.0, offset_angstrom=3.0, warnings=warnings))
    text = page.decode().partition("<script")[0]
    assert text.count("The axes of I2") == 1 and "Look out." in text and "unchanged" not in text


def test_a_wrong_group_ends_with_its_remedy(summaries):
    summary = {**summaries[2], "symmetry": "C2", "input": "my run.star"}
    other = verdict({**summary, "fitting_symmetry": "D3"})
    assert other.startswith("The symmetry is wrong: the particles fit D3, not C2.") and other.endswith("with D3x.")
    for group, words in (("C2", "have C2, but far from the axes"), ("C3", "have C3, on other axes"), (None, "nor any")):
        text = verdict({**summary, "fitting_symmetry": "C1", "symmetry_elsewhere": group})
        assert words in text and "`symstat align 'my run.star' --out aligned`" in text


def test_filtered_images_are_the_reason_for_no_limit_and_put_masses_in_doubt(results):
    nothing = verdict(results.locate(detected=False, detection_limit_kda=None, image_filter="blurred").summary)
    assert "No detection limit" in nothing and "too few or too noisy" not in nothing
    found = results.locate(site={"mass_kda": 30.0}, image_filter="sharpened").summary
    assert "masses may therefore be far off" in verdict(found) and "far off" in site_table(found).note


def test_counts_and_steps_are_of_the_particles_that_fit(results):
    result = results.sorted(results.locate(confident_particles=240), unfit=100)
    assert "240 of 400 particles" in verdict(result.summary) and "100 particles (20%)" in verdict(result.summary)
    assert b"refine fit.star without symmetry" in render_page(result)


@pytest.mark.parametrize(("job", "name"), [("locate", "confidence"), ("locate", "sphere"), ("classify", "unit")])
def test_unfit_particles_change_no_figure(results, job, name):
    clean = getattr(results, job)()
    assert np.array_equal(pixels(results.sorted(clean, unfit=150), name), pixels(clean, name))


def test_conformations_are_no_asymmetric_finding(results):
    result = results.sorted(results.locate(detected=False), unfit=20, shares=(0.5, 0.3, 0.2))
    summary = result.summary
    assert "50% in conformation 1, 30% in conformation 2 and 20% in conformation 3" in verdict(summary)
    assert "of 200, 120 and 80 particles" in methods(summary)
    assert verdict(as_explored(summary, "conformations")).startswith("The particles are in 3 conformations, each fully")
    panels = scene_of(result).panels
    assert list(panels) == ["Conformation 1: 50%", "Conformation 2: 30%", "Conformation 3: 20%"]
    assert {own.colour for surfaces in panels.values() for own in surfaces} == {GREY}
    assert "No asymmetry" in figure_caption(result, "surfaces")
    shown = re.findall(r'<section id="([^"]+)"', render_page(result).decode())
    assert shown[:4] == ["answer", "view", "conformations", "conformations-table"]
    assert {row[0] for row in file_table(summary).rows} == set(summary["files"]) - {"report.html"}


def test_asymmetry_beneath_conformations_says_both(results):
    result = results.sorted(results.locate(), shares=(0.7, 0.3))
    first = verdict(as_explored(result.summary, "feature")).splitlines()[0]
    assert "one compact feature" in first and "also in 2 symmetric conformations" in first
    assert figure_names(result)[:2] == ["projections", "conformations"]
    assert scene_of(result).panels[""][1].file == "difference.mrc"
