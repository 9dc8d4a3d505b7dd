"""The kind that `symstat explore` names, and its time beside the other jobs', in processor seconds on one thread."""

from __future__ import annotations

from functools import partial

from cases import Cases, parser
from relax_accuracy import made, processor_seconds

MODELS = [("trpv5_ligand", "--occupancy 0.6", "feature"), ("ms2_rna", "", "structure"), ("trpv5_states", "", "states")]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--seed", type=int, default=9500, help="of the cases")
    chosen = arguments.parse_args()
    cases = Cases(chosen)
    sets = [(cases.resplit("apoferritin", chosen.seed), "O", "none")]
    sets += [(*made(cases, model, options, chosen.seed), kind) for model, options, kind in MODELS]
    for case, symbol, kind in sets:
        (seconds, (_, summary)), *others = (
            processor_seconds(partial(cases.run, job, case, f"--sym {symbol}"))
            for job in ("explore", "locate", "relax", "subunits")
        )
        apart = " + ".join(f"{own:.0f}" for own, _ in others)
        print(f"{case.name} | {summary['kind']} for {kind} | {seconds:.0f} s against {apart}", flush=True)


if __name__ == "__main__":
    main()
