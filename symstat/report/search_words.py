"""What the report says of the one search: the models that it tried, and the symmetries that it ruled out."""

from __future__ import annotations

from typing import Any

from symstat.report.words import counted, listed, p_value, percent

KINDS = {"feature": "a compact feature", "structure": "an ordered structure", "states": "subunits that differ"}
STARTS = {
    "blob": "the best blob",
    "bare blob": "the best blob, not fitted",
    "coarse": "the leading coarse component",
    "fine": "the leading fine component",
    "given": "what was given",
    **{name: f"the map of {words}" for name, words in KINDS.items()},
}
_IN_THE_MAIN = 0.75  # of the difference, that a rejected subgroup keeps


def search_methods(summary: dict[str, Any], parameters: dict[str, Any]) -> list[str]:
    """Say which kinds were fitted, and how the winner was tested. The summary must list its `models`."""
    models = summary["models"]
    tried = [words for name, words in KINDS.items() if any(own["kind"] == name for own in models)]
    if not tried:
        return ["No place was left at which to fit a model."]
    sentences = [
        f"By expectation-maximisation over the symmetry copies, {counted(len(models), 'model')} of {listed(tried)} "
        f"{'was' if len(models) == 1 else 'were'} fitted to "
        f"{counted(summary['searched_particles'], 'residual image')}, and rated on "
        f"{summary['choosing_particles']:,} others."
    ]
    winner = next((own for own in models if own["tested"]), None)
    if winner is None:
        return [*sentences, "None fitted those better than it did under decoy poses, so none was tested as a finding."]
    order = summary.get("form") != "motion" and all(site["order_shown"] for site in summary.get("sites", ())[:1])
    guards = ["to rest on more than 1.5% of the images"]
    if summary.get("crowded"):
        guards.append("to show within the particle's outline")
    if order:
        guards.append("to fit better than its own negative or split the images into two peaks")
    return [
        *sentences,
        f"The best, {KINDS[winner['kind']]} started from {STARTS[winner['start']]}, was tested once on "
        f"{counted(summary['tested_particles'], 'further particle')}, against decoy poses turned at random in the "
        f"image plane. It also had {listed(guards)}.",
        f"The weakest of these tests gave {p_value(summary['p_value'])} (threshold {parameters['significance']:.3g}).",
    ]


def ladder_words(summary: dict[str, Any]) -> list[str]:
    """Say what is known of the subgroups between the imposed group and C1."""
    rungs, best = summary.get("ladder", [])[1:-1], summary["best_symmetry"]
    holding = next((own for own in rungs if not own["rejected"]), None)
    main = next((own for own in rungs if own["rejected"] and own["kept"] >= _IN_THE_MAIN), None)
    sentences = []
    if main and (holding is None or holding["order"] < main["order"]):
        sentences.append(
            f"It is {main['symmetry']} in the main, which keeps {percent(main['kept'])} of the difference, and "
            f"{holding['symmetry'] if holding else 'C1'} in detail ({main['symmetry']} is rejected, "
            f"{p_value(main['p_value'])})."
        )
    if holding and holding["p_value"] is not None:
        slight = "" if holding["symmetry"] == best else f", although {best} fitted better"
        sentences.append(
            f"{holding['symmetry']} keeps {percent(holding['kept'])} of the difference and is not rejected "
            f"({p_value(holding['p_value'])}){slight}. Finer detail could still break it."
        )
    elif rungs and not sentences:
        sentences.append("Every subgroup but C1 is rejected.")
    return [" ".join(sentences)] if sentences else []
