"""Reruns the searches on all the cases that their design rests on, and compares the figures with those of an earlier
run: `regression.py WORK --save before.json`, and after a change `regression.py WORK --against before.json`."""

from __future__ import annotations

import json
import re
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any, Callable, Iterator, NamedTuple

from cases import Cases, parser
from false_findings import EXPERIMENTAL, PLANTED
from locate_accuracy import FEATURES, OTHERS, symbol_of
from relax_accuracy import CLAIMED, MODELS, UNORDERED, made, processor_seconds
from subunits_accuracy import CASES, DECORATED

ACCURACY_MARGIN, TIME_MARGIN = 0.02, 1.2
_LIGAND = ("trpv5_ligand", "--occupancy 0.6")


class Run(NamedTuple):
    """`make` gives the case and its symmetry, and `measure` names the score of the result, if it has one."""

    job: str
    name: str
    make: Callable[[], tuple[Path, str]]
    measure: str = ""
    flags: str = ""


@dataclass(frozen=True)
class Figures:
    answer: str
    accuracy: float | None
    seconds: float


def runs(cases: Cases, seed: int) -> Iterator[Run]:
    def on_complex(job: str, model: str, options: str, measure: str = "", flags: str = "") -> Run:
        return Run(job, f"{model} {options} {flags}", partial(made, cases, model, options, seed), measure, flags)

    def on_real(job: str, source: str, options: str, symbol: str, measure: str = "mates") -> Run:
        options = f"--true {EXPERIMENTAL[source]} {options}"
        return Run(
            job, f"{source} {options}", lambda: (cases.real(source, f"{options} --seed {seed}"), symbol), measure
        )

    def on_shell(job: str, options: str, flaw: str = "") -> Run:
        case = partial(cases.make, f"{options} --seed {seed}", flaw)
        return Run(job, f"shell {options} {flaw}", lambda: (case(), symbol_of(options)), "shell")

    for model in MODELS.split():
        yield on_complex("relax", *(_LIGAND if model == _LIGAND[0] else (model, "")), "mates")
    yield on_complex("relax", "ms2_genome", "--occupancy 0.6", "mates")
    yield from (on_real("relax", source, f"--claimed {claimed}", claimed) for source, claimed in CLAIMED)
    yield from (on_complex("subunits", *case, "states") for case in CASES)
    yield from (on_shell("locate", options) for options in FEATURES)
    yield from (on_shell("locate", *case) for case in OTHERS)
    yield from (on_real("locate", source, options, EXPERIMENTAL[source]) for source, options in PLANTED)
    yield on_shell("relax", "--realistic")
    yield from (on_real("relax", source, options, EXPERIMENTAL[source]) for source, options in PLANTED[:3])

    for job in ("relax", "locate"):
        yield from (on_complex(job, *case) for case in (("trpv5_states", ""), ("ms2_decorated", DECORATED)))
    yield from (on_complex("subunits", *case) for case in (("ruvb", ""), ("ms2_genome", ""), _LIGAND))
    yield from (on_complex("locate", model, "") for model in ("glycine", "groel_groes", "phage_portal"))

    yield on_complex("explore", *_LIGAND, "mates")
    for model in ("ms2_rna", "f1_atpase", "spike_one_up", "glycine", "nicotinic", "groel_groes"):
        yield on_complex("explore", model, "", "mates")
    yield from (on_complex("explore", *case, "states") for case in CASES[::2])
    yield on_shell("explore", "--realistic")
    yield on_real("explore", *PLANTED[1], "O")

    for job in ("explore", "locate", "relax", "subunits"):
        for source, symbol in EXPERIMENTAL.items():
            yield Run(job, f"null {source}", lambda source=source, symbol=symbol: (cases.resplit(source, seed), symbol))
        for model, options in UNORDERED if job in ("explore", "relax") else UNORDERED[:1]:
            run = on_complex(job, model, f"{options} --particles 4000")
            yield run._replace(name=f"null {run.name}")


def answer_of(summary: dict[str, Any]) -> str:
    """What a user would take from the result."""
    words = [summary.get("kind") or summary.get("verdict") or ("found" if summary["detected"] else "nothing")]
    words += [summary["true_symmetry"]] if summary.get("verdict") == "ordered" else []
    words += [f"{len(summary['sites'])} sites"] if len(summary.get("sites", [])) > 1 else []
    words += [f"try {summary['better_job']}"] if summary.get("better_job") else []
    return ", ".join(words)


def measured(cases: Cases, run: Run) -> Figures:
    case, symbol = run.make()
    seconds, (out, summary) = processor_seconds(partial(cases.run, run.job, case, f"--sym {symbol} {run.flags}"))
    star, accuracy = out / ("subunits.star" if run.measure == "states" else "particles.star"), None
    if run.measure and star.exists():
        shell = run.measure == "shell"
        accuracy = cases.score("mates", case, star) if shell else cases.score_complex(run.measure, case, star)
    return Figures(answer_of(summary), accuracy, round(seconds, 1))


def compared(now: Figures, before: Figures | None) -> str:
    accuracy = "" if now.accuracy is None else f"{now.accuracy:.3f}"
    if before is None:
        return f"{now.answer} | {accuracy} | {now.seconds:.0f} s"
    change, ratio = (now.accuracy or 0) - (before.accuracy or 0), now.seconds / before.seconds
    faults = {f"WAS {before.answer}": now.answer != before.answer}
    faults.update(WORSE=change < -ACCURACY_MARGIN, SLOWER=ratio > TIME_MARGIN)
    marks = " ".join(name for name, holds in faults.items() if holds)
    return f"{now.answer} | {accuracy and f'{accuracy} ({change:+.3f})'} | {now.seconds:.0f} s ({ratio:.2f}) | {marks}"


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--seed", type=int, default=14000, help="of the cases")
    arguments.add_argument("--only", default="", help="a regular expression that the job and the case must match")
    arguments.add_argument("--share", type=int, nargs=2, default=(0, 1), metavar=("I", "N"), help="part I of N, from 0")
    arguments.add_argument("--save", type=Path, help="file to which the figures are added, a line each")
    arguments.add_argument("--against", type=Path, help="such a file from an earlier run")
    chosen = arguments.parse_args()
    cases, lines = Cases(chosen), chosen.against.read_text().splitlines() if chosen.against else []
    before = {name: Figures(**figures) for name, figures in map(json.loads, lines)}
    for run in runs(cases, chosen.seed):
        name = " ".join(f"{run.job} {run.name}".split())
        # The runs of one case stay in one part, so that two parts never make the same case at once.
        part = sum(re.sub(r"^\w+ (null )?", "", name).encode()) % chosen.share[1]
        if part != chosen.share[0] or not re.search(chosen.only, name):
            continue
        figures = measured(cases, run)
        print(f"{name} | {compared(figures, before.get(name))}", flush=True)
        if chosen.save:
            with chosen.save.open("a") as file:
                file.write(json.dumps([name, asdict(figures)]) + "\n")


if __name__ == "__main__":
    main()
