"""The public inputs of the benchmarks and of some tests: who needs which, and where each comes from.

None is in the repository. Put them under one folder by the names below, and name that folder in the environment
variable SYMSTAT_DATA. Run this file to see the list, and what is missing.
"""

from __future__ import annotations

import os
import textwrap
from pathlib import Path
from typing import NamedTuple

DATA = Path(os.environ.get("SYMSTAT_DATA") or Path(__file__).resolve().parents[2] / "shared" / "data").resolve()


class Input(NamedTuple):
    needed_by: str
    source: str


_SHELLS = (
    "classify_accuracy, locate_accuracy, false_findings, flawed_sets, align_accuracy, relax_accuracy, speed, kills"
)
_REAL = "false_findings, flawed_sets, align_accuracy, relax_accuracy"
_COMPLEX = (
    "NumPy archives of heavy atoms from wwPDB entries (CC0), in hundredths of an angstrom, on RELION's axes for the "
    "group `imposed`; make_complex.py describes the arrays. trpv5_ligand: 6O1P, with 1,200 atoms of 1LEE in place of "
    "calmodulin. spike_closed: 6VXX. ms2_empty: 2MS2. ms2_rna: 2MS2 with made-up ordered RNA. ms2_genome: that and "
    "1LEE. groel_groes: 1AON. f1_atpase: 1BMF. spike_one_up: 6VYB. ruvb: 7PBL. proteasome: C-alpha atoms of 1G0U. "
    "env_two_fv: 5FUU. phage_portal: 1FOU set into one vertex of 1RB8. glycine: 8FE1. motab: 6YKM. nicotinic: 5KXI."
)
_PARTICLES = "particles.star and particles.mrcs, in 64-pixel boxes with white protein and no phase flipping. "

INPUTS = {
    "models/2ms2.pdb": Input(_SHELLS, "wwPDB entry 2MS2, the MS2 capsid's asymmetric unit (CC0)."),
    "models/1lee.pdb": Input(_SHELLS, "wwPDB entry 1LEE, a 37 kDa protein (CC0)."),
    "complexes": Input(_REAL, _COMPLEX),
    "experimental/betagal": Input(
        _REAL,
        _PARTICLES + "1,333 particles of the RELION tutorial's beta-galactosidase at 3.54 A. Images and picks: GitHub "
        "Conecsion/sppractice @ 4e782492c7, Extract/job009. Poses and CTF: those of run_it016_data.star below, matched "
        "by coordinate. The images' repository states no licence.",
    ),
    "experimental/apoferritin": Input(
        _REAL,
        _PARTICLES + "2,554 particles of EMPIAR-10146, the cisTEM tutorial, at 3.0 A. Micrographs: GitHub "
        "jianlin-cheng/DeepCryoEM @ 1e2df2b622. Picks: Joac1137/cryo-em_classification @ abc51a47ed. Defocus fitted to "
        "the Thon rings; poses from seven iterations of RELION 3.1 under O, both halves against one map. The "
        "repositories state no licence.",
    ),
    "paper-cases.zip": Input("means_exact, means_paper", "GitHub mxhulab/pySymStat, test/data.zip (GPL-3.0)."),
    "public/star/relion4_betagal_D2/run_it016_data.star": Input(
        "means_exact, clustering, speed",
        "GitHub 3dem/emtable @ 07f7759f8f, emtable/tests/star/refine3d/run_it016_data.star (GPL-3.0).",
    ),
    "public/star/isecc_virus_I1_expanded60.star": Input(
        "means_exact", "GitHub goetschius/isecc @ 6eb0176354, fullexpandsubparticle_alignments.star (GPL-3.0)."
    ),
    "public": Input(
        "public_files",
        "Any folder of .star and .cs files. Ours holds the test data of the GitHub repositories "
        "ml-struct-bio/cryodrgn @ 5b18c4aecd, ComputationalCryoEM/ASPIRE-Python @ 64ad0dd6af, "
        "michael-0brien/cryojax @ bb693b2aed, cryoem-uoft/cryosparc-tools @ f5d7bf4bf6, teamtomo/starfile @ "
        "cc7a9d4eee, turonova/cryoCAT @ 0b3460a032, scipion-em/scipion-em-esrf @ eba97328b8, "
        "bogdantoader/simplecryoem @ e802d420f7, ccpem/mrcfile @ 7b3238998d and I2PC/xmipp @ 41a3cafdfd.",
    ),
}


def require(name: str) -> Path:
    """The path of an input, or of a file in one. Exits with its source if it is missing."""
    listed = INPUTS.get(name) or INPUTS[name.split("/")[0]]
    if not (DATA / name).exists():
        raise SystemExit(f"{name} is missing from {DATA}; SYMSTAT_DATA names another folder. Source: {listed.source}")
    return DATA / name


if __name__ == "__main__":
    for name, entry in INPUTS.items():
        print(f"{name} ({'present' if (DATA / name).exists() else 'missing'}), for {entry.needed_by}")
        print(textwrap.indent(textwrap.fill(entry.source, 116), "    "))
