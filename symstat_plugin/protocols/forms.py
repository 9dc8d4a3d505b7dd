"""Form fields that several protocols have."""

from __future__ import annotations

from typing import Any

from pyworkflow.protocol import params
from pyworkflow.protocol.constants import LEVEL_ADVANCED

# A project stores a choice as its place in these lists: add to their ends only.
SPACES = ("direction", "rotation")
METRICS = ("arithmetic", "geometric")
CONTRASTS = ("auto", "white", "black")

SYMMETRY_HELP = """The point group that the refinement imposed, in any letter case. \
Empty: that of the run which refined or imported the particles. \
Programs differ in where they put the axes; the wizard draws them.

*Cn*, *O*: the same in all programs.
*Dn*: RELION and Xmipp, 2-fold on x. *Dny*: cryoSPARC, 2-fold on y.
*T*: RELION and cryoSPARC, 3-fold on z. *T222*: 2-folds on x, y and z.
*I1*, *I2*: the same in RELION, Xmipp and cryoSPARC. RELION's I is I2.
*I3*, *I4*: RELION and Xmipp, 5-fold on z.
Scipion's own names (Dx7, Tz3, I222r, In25 ...) work too, and so does a subgroup such as I2:C5.

For poses that "symstat - import particles" read from a .cs file, a bare Dn or I means cryoSPARC's axes."""


def advanced(form: Any, name: str, kind: type, label: str, help: str, default: Any = None, **more: Any) -> None:
    """A field that need not be touched. One without a default may stay empty."""
    form.addParam(
        name,
        kind,
        label=label,
        help=help,
        default=default,
        allowsNull=default is None,
        expertLevel=LEVEL_ADVANCED,
        **more,
    )


def optional_input(form: Any, name: str, pointer_class: str, label: str, help: str) -> None:
    # A new form fills in every pointer whose class name equals that of an output of the selected run, and nobody
    # would see that in an advanced field. The space prevents the match; the browser for the field ignores it.
    advanced(form, name, params.PointerParam, label, help, pointerClass=" " + pointer_class)


def add_symmetry(
    form: Any, default: str = "", label: str = "Symmetry (C7, D2, T, O, I1, I2 ...)", help: str = SYMMETRY_HELP
) -> None:
    form.addParam("symmetryGroup", params.StringParam, default=default, important=True, label=label, help=help)


def add_particles(form: Any, pointer_class: str, help: str) -> None:
    form.addSection(label="Input")
    form.addParam(
        "inputParticles", params.PointerParam, pointerClass=pointer_class, important=True, label="Particles", help=help
    )


def add_input(form: Any, pointer_class: str, help: str) -> None:
    add_particles(form, pointer_class, help)
    add_symmetry(form)


def add_distance(form: Any) -> None:
    advanced(
        form,
        "space",
        params.EnumParam,
        "Orientations are",
        "Viewing directions ignore the in-plane angle psi. Whole rotations include it.",
        0,
        choices=["viewing directions", "whole rotations"],
    )
    advanced(
        form,
        "metric",
        params.EnumParam,
        "Distance",
        "How far two orientations are apart, taking the nearest symmetry mates. The two agree for tight groups.",
        0,
        choices=["chord length (arithmetic)", "angle (geometric)"],
    )


def add_imaging(form: Any) -> None:
    advanced(
        form,
        "resolution",
        params.FloatParam,
        "Working resolution (Å)",
        "The images are binned to this resolution. Empty: about 14 A, which suits a feature of 50 kDa or more. "
        "A finer value costs time and memory.",
    )
    optional_input(
        form,
        "symmetricVolume",
        "Volume",
        "Symmetric map",
        "The map of the refinement, whose projections are subtracted from the images. Empty: it is reconstructed "
        "from the particles.",
    )
    add_contrast(form)


def add_contrast(form: Any) -> None:
    advanced(
        form,
        "contrast",
        params.EnumParam,
        "Protein in the images is",
        "Normally found from the reconstruction. Protein is white in all outputs.",
        0,
        choices=["found automatically", "white", "black"],
    )


def add_view_classes(form: Any) -> None:
    advanced(
        form,
        "numberOfClasses",
        params.IntParam,
        "Class averages",
        "How many averages to make by the assigned views. Empty: as suits the particle count, up to 1,000.",
    )


def add_min_probability(form: Any, choice: str) -> None:
    advanced(
        form,
        "minProbability",
        params.FloatParam,
        "Confident above (0 to 1)",
        f"Also output the particles whose {choice} is at least this certain, such as 0.9. Empty: no such set.",
    )


def add_extraction(form: Any) -> None:
    advanced(
        form,
        "extractImages",
        params.BooleanParam,
        "Extract sub-particles",
        "Also crop the images round the site, at their own pixel size and each with its own defocus.",
        False,
    )
    advanced(
        form, "extractBox", params.IntParam, "Extracted box (pixels)", "Empty: about 160 A.", condition="extractImages"
    )
    advanced(
        form,
        "subtractRest",
        params.BooleanParam,
        "Subtract the rest",
        "Take the symmetric map beyond 50 A of the site out of the extracted images, to the working resolution.",
        False,
        condition="extractImages",
    )


def add_seed(form: Any) -> None:
    advanced(form, "seed", params.IntParam, "Random seed", "The same seed gives the same result.", 0)


def add_memory(form: Any) -> None:
    advanced(
        form,
        "memory",
        params.FloatParam,
        "Memory (GB)",
        "The job plans to stay within this. Empty: half of the machine's. In a queue, give what the job asks for.",
    )


def add_scheduler(form: Any) -> None:
    advanced(
        form,
        "daskScheduler",
        params.StringParam,
        "Dask scheduler",
        "An address such as tcp://HOST:8786 spreads the image work over that scheduler's workers, which must see the "
        "project and the stacks at the same paths. Empty: threads on one machine.",
    )


def add_threads(form: Any) -> None:
    form.addParallelSection(threads=4, mpi=0, binThreadsHelp="Threads on one machine. They never change the result.")


def add_image_job_ending(form: Any) -> None:
    for add in (add_imaging, add_seed, add_memory, add_scheduler, add_threads):
        add(form)
