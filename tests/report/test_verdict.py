import subprocess
import sys

import pytest

from symstat.report import draw_figure, figure_caption, figure_title
from symstat.report.verdict import methods, verdict
from symstat.report.words import percent


def test_stats_gives_the_mean_then_classes_then_the_comparison(results):
    summary = results.stats().summary
    first, class_0, class_7, comparison = verdict(summary).splitlines()
    for fact in ("300 particles", "rot 90.0°, tilt 36.9°;", "28.7°", "variance 0.25", "lower bound 0.125"):
        assert fact in first
    assert class_0.startswith("Class 0,") and class_7.startswith("Class 7,")
    for fact in ("200 shared", "median difference 2.0°", "rms 9.5°", "75% within 5°"):
        assert fact in comparison
    summary["parameters"]["space"] = "rotation"
    assert "tilt 36.9°, psi 0.0°" in verdict(summary)


def test_stats_needs_no_folder(results):
    summary = results.stats().summary
    expected = verdict(summary), methods(summary)
    for key in ("files", "format_version", "symstat_version"):
        del summary[key]
    assert (verdict(summary), methods(summary)) == expected


def test_cluster_weighs_the_spread_by_size(results):
    summary = results.cluster().summary
    summary["clusters"] = [{"size": 3000, "spread_degrees": 1.0}, {"size": 1000, "spread_degrees": 13**0.5}]
    assert "4,000 particles were divided into 2 clusters of 1,000 to 3,000. A particle lies 2.0°" in verdict(summary)


@pytest.mark.parametrize(("sign", "kind"), [(1, "(added density)"), (-1, "(missing density)")])
def test_classify_counts_the_boxed_classes(results, sign, kind):
    text = verdict(results.classify(sign=sign).summary)
    assert f"{kind} shows in 12 of 24 class averages, in 2 of 2 orientation clusters" in text


def test_classify_doubts_boxes_in_one_view_of_many(results):
    summary = results.classify().summary
    for entry in summary["classes"]:
        entry["cluster"] = 1 if entry["highlights"] else entry["number"] + 1
    assert verdict(summary).startswith("Weak sign") and "1 of 13 orientation clusters" in verdict(summary)


def test_nothing_found_is_said_plainly(results):
    assert verdict(results.classify(boxed=False).summary).startswith("No asymmetric feature was seen")
    assert verdict(results.locate(detected=False).summary).startswith("No asymmetric feature was detected (p = 0.42")


def test_a_limited_search_does_not_clear_the_whole_particle(results):
    summary = results.locate(detected=False).summary
    summary["parameters"]["radii_angstrom"] = [20.0, 60.0]
    assert "only between 20 and 60 Å" in verdict(summary)


def test_nothing_found_comes_with_a_limit_and_never_with_full_symmetry(results):
    summary = results.locate(detected=False).summary
    texts = [verdict(summary), *(verdict({**summary, "detection_limit_kda": limit}) for limit in (4.2, None))]
    assert "not ruled out" in texts[0] and "about 4.2 kDa" in texts[1] and "too few or too noisy" in texts[2]
    assert all("working resolution was 10 Å" in text and "symmetry" not in text for text in texts)


@pytest.mark.parametrize(
    ("cause", "words"),
    [("neighbours", "neighbours"), ("variation", "flexing"), ("few_images", "1% of"), ("outside_search", "outside")],
)
def test_evidence_that_is_set_aside_has_its_cause_named(results, cause, words):
    for summary in (results.locate(detected=False).summary, results.classify(boxed=False).summary):
        line = verdict({**summary, "doubts": [{"cause": cause, "distance_angstrom": 84.6}]}).splitlines()[1]
        assert words in line and "85 Å from the centre" in line


def test_locate_says_what_where_and_how_many(results):
    text = verdict(results.locate("C4", position=(30, 0, 40), site={"kind": "missing"}).summary)
    for fact in ("real", "p = 3e-12", "missing density 50 Å from", "37° from the nearest 4-fold", "62% of"):
        assert fact in text
    assert "copies" not in text


def test_locate_reports_ambiguity_copies_and_further_sites(results):
    site = {"on_axis": True, "ambiguity": "The turn is unknown.", "copies": {"several": True, "mean": 2.84}}
    summary = results.locate("C4", position=(0, 0, 70), site=site, p_value=1e-300).summary
    summary["sites"].append({**summary["sites"][0], "number": 2, "p_value": 0.004})
    first, second = verdict(summary).splitlines()
    for fact in ("p < 1e-300", "on a 4-fold axis", "The turn is unknown.", "several copies of it, 2.8 on average"):
        assert fact in first
    assert second.startswith("Site 2 (p = 0.004)")


def test_a_wrong_setting_comes_before_any_finding(results):
    for summary in (results.classify().summary, results.locate(detected=False).summary):
        text = verdict({**summary, "fitting_symmetry": "I1"})
        assert text.startswith("The symmetry setting is wrong: the particles fit I1, not I2.")
        assert "asymmetric feature" not in text
        assert "C1" not in verdict({**summary, "fitting_symmetry": "C1"})


def test_rounding_keeps_all_and_none_for_the_exact_shares():
    assert [percent(share) for share in (0, 0.001, 0.5, 0.999, 1)] == ["0%", "under 1%", "50%", "over 99%", "100%"]


def test_methods_cite_the_paper_and_follow_the_parameters(results):
    classify, found, nothing = results.classify().summary, results.locate().summary, results.locate(detected=False)
    for summary in (results.stats().summary, results.cluster().summary, classify, found):
        assert "Zhang, Bao, Lin and Hu (arXiv:2301.05426)" in methods(summary)
    for fact in ("48 pixels of 5.00 Å", "radius of 100 Å", "12 classes", "12 rounds", "reconstructed from them"):
        assert fact in methods(classify)
    classify["parameters"].update(symmetric_map="map.mrc", no_subtract=True)
    assert "supplied symmetric map" in methods(classify) and "unsubtracted" in methods(classify)
    assert "150 particles from one half set" in methods(found) and "tested on 250 particles" in methods(found)
    assert "half map" in methods(found) and "half map" not in methods(nothing.summary)


def test_a_verdict_does_not_load_matplotlib():
    code = "import sys, symstat.report.verdict; from symstat.report import write_report; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout.split()
    assert "symstat.report.verdict" in loaded and "matplotlib" not in loaded


def test_particles_without_an_image_are_not_counted(results):
    summary = {**results.locate().summary, "particle_count": 600, "confident_particles": 473}
    earlier = {**summary, "left_out_rows": [1, 2, 3, 4, 5]}
    expanded = {**summary, "left_out_rows": list(range(1, 21)), "analysed_count": 595}
    for own in (earlier, expanded):
        assert "473 of 595 particles" in verdict(own) and methods(own).startswith("595 particles")


def test_the_fsc_is_never_given_as_a_gold_standard(results):
    result = results.locate()
    assert "not a gold-standard" in methods(result.summary) and "no gold-standard" in figure_caption(result, "fsc")
    assert "not gold standard" in figure_title("fsc")
    assert "not gold standard" in draw_figure(result, "fsc").axes[0].get_ylabel()  # a saved figure has no caption
