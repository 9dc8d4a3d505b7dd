"""The report of `align`, and of `explore` where it sought the symmetry."""

import html
import re
import shlex
from dataclasses import asdict
from types import SimpleNamespace

import numpy as np
import pytest

from symstat.options import ExploreOptions
from symstat.report import draw_figure, figure_names
from symstat.report.page import render_page
from symstat.report.verdict import methods, verdict
from symstat.results import next_steps
from symstat.results.chimerax import SCRIPT, write_view
from symstat.results.folder import Result

EXACT = ("C3", 0.99, "exact"), ("C6", 0.55, "approximate"), ("D3", 0.2, "none")


def test_the_verdict_gives_the_group_the_move_and_the_next_job(results):
    summary = results.align(*EXACT).summary
    answer, move, step = verdict(summary).splitlines()
    assert "have the symmetry C3: it holds to 0.99 ± 0.02" in answer and "also roughly C6 (0.55)" in answer
    assert "turned by 31.3° and shifted by 7.0 Å" in move and "explore on particles.star with C3" in step
    assert "explore on fit.star" in verdict({**summary, "unfit_count": 40, "unfit_share": 0.1})
    assert "C3 held (0.99 ± 0.02)" in methods(summary) and "refined with" not in methods(summary)


def test_a_group_that_is_rough_noisy_or_absent_is_not_called_exact(results):
    rough = verdict(results.align(("C6", 0.6, "approximate"), ("C2", 0.65, "none"), mates_known=True).summary)
    assert rough.startswith("The particles are roughly C6") and rough.count("already tell") == 1
    assert "too noisy to tell" in verdict(results.align(("C4", 0.7, "exact", 0.1)).summary)
    forced = verdict(results.align(("C5", 0.1, "none"), sym="C5", mates_known=True).summary)
    assert forced.startswith("The particles were not shown to have C5") and "Do not refine" in forced
    assert "explore" not in forced and "already tell" not in forced
    assert b'class="problem"' in render_page(results.align(("C5", 0.1, "none"), sym="C5"))


def test_no_symmetry_is_claimed_only_from_a_clear_map(results):
    assert "C1. The best candidate, C2, holds only to 0.27" in verdict(results.align(("C2", 0.27, "none")).summary)
    for unclear in (results.align(("C2", 0.0, "none", 1.0)), results.align()):
        assert "too noisy to rule one out" in verdict(unclear.summary) and render_page(unclear)
    assert verdict(results.align(sym="C1").summary).startswith("C1 was asked for")


def test_the_page_has_the_candidates_both_maps_and_their_files(results):
    result = results.align(*EXACT, input="<b>run</b>.star")
    page = render_page(result).decode()
    shown = ["answer", "view", "candidates", "candidates-table", "maps", "unit", "parameters", "methods", "files"]
    assert re.findall(r'<section id="([^"]+)"', page) == shown and "<b>run" not in page
    for cell in ("holds roughly", "0.55 ± 0.02", "0.600, 0.000, 0.800", "C3 (automatic)", "map.mrc", "c1.mrc"):
        assert f">{cell}</{'a' if '.mrc' in cell else 'td'}>" in html.unescape(page)
    assert [bar.get_width() for bar in draw_figure(result, "candidates").axes[0].patches] == [0.99, 0.55, 0.2]
    write_view(result)
    assert re.findall(r"^open (\S+\.mrc)", (result.folder / SCRIPT).read_text(), re.MULTILINE) == ["map.mrc", "c1.mrc"]


def test_maps_that_differ_only_in_scale_show_no_difference(results):
    for axes in draw_figure(results.align(*EXACT), "maps").axes:
        assert np.ptp(axes.images[0].get_array()[:, -48:]) <= 1


def test_explore_without_any_symmetry_claims_no_search(results):
    result = results.align(("C2", 0.27, "none"), explored=True)
    text = verdict(result.summary)
    assert text.startswith("No symmetry was found") and "no asymmetry was looked for" in text
    assert "Models of" not in methods(result.summary) and "gallery" not in figure_names(result)
    assert b"further choices" not in render_page(result)


def test_explore_says_which_symmetry_it_found_itself(results):
    located, aligned = results.locate("C3").summary, results.align(*EXACT).summary
    found = {key: aligned[key] for key in ("candidates", "tilt_degrees", "offset_angstrom")}
    found.update(job="explore", kind="feature", answered_by="locate", answer_parameters=located["parameters"])
    result = results.locate("C3", **found, parameters=asdict(ExploreOptions()))
    first, *_, last = verdict(result.summary).splitlines()
    assert first == "The particles carry one compact feature." and "have the symmetry C3" in last and "31.3°" in last
    page = render_page(result).decode()
    assert 'id="candidates-table"' in page and "give it particles.star with C3" in page


@pytest.mark.parametrize(("tables", "star"), [([], "particles.star"), (["fit.star"], "fit.star")])
def test_the_next_step_explores_the_particles_that_fit(results, tmp_path, monkeypatch, tables, star):
    monkeypatch.setattr(next_steps, "stack_root", lambda _: tmp_path / "project")
    particles, out = SimpleNamespace(ctf=SimpleNamespace(phase_flipped=np.ones(3, bool))), tmp_path / "it's here"

    def texts(stored):
        summary = {**stored.summary, "parameters": {"phase_flipped": "auto"}}
        result = Result("align", summary, dict.fromkeys(tables), {})
        next_steps.add_next_steps(result, particles, None, out)
        return result.texts

    command = shlex.split(texts(results.align(*EXACT))[next_steps.NEXT_STEPS].decode().splitlines()[1])
    assert command[:7] == ["symstat", "explore", str(out / star), "--sym", "C3", "--out", f"{out}_explore"]
    assert command[7:] == ["--stacks-folder", str(tmp_path / "project"), "--phase-flipped", "yes"]
    assert not texts(results.align(("C2", 0.27, "none"))) and not texts(results.align(("C5", 0.1, "none"), sym="C5"))
