"""RELION's commands that reconstruct, subtract and refine from a result's poses."""

from __future__ import annotations

import numpy as np

from symstat.io import ImageStacks
from symstat.results.relion_project import RelionProject, Step

_ITERATIONS = 3
_THREADS = "--j 4"
_SHARED_ANGSTROM = 40  # as far as this, auto-refine joins its halves in any case
_LOCAL_SEARCH = "--healpix_order 4 --oversampling 1 --offset_range 2 --offset_step 1"
_ONE_CLASS = "--K 1 --tau2_fudge 4"


def relion_steps(project: RelionProject, stacks: ImageStacks) -> list[Step]:
    steps = [project.folder_step(["map", "subtract", "refine", "gold", "gold_subtract"])]
    if project.has_states:
        chosen, subunits = "--select rlnClassNumber --minval 2 --maxval 2", project.out / "subunits.star"
        command = project.command("relion_star_handler", chosen, i=subunits, o=project.data)
        steps.append(Step("Take the subunits in state 2.", [command]))
    return [*steps, _reconstruction(project, stacks), _subtraction(project), _focus(project), *_gold_standard(project)]


def _ctf_options(project: RelionProject) -> str:
    ctf = project.particles.ctf
    if ctf is None:
        return ""
    return "--ctf --ctf_phase_flipped" if ctf.phase_flipped.all() else "--ctf"


def _refine_options(project: RelionProject) -> list[str]:
    box, radius = project.result.particle_box, project.result.summary["particle_radius_angstrom"]
    assert box is not None
    wanted = max(2.4 * radius + 40, 2 * float(np.linalg.norm(project.site_angstrom)) + 80)
    return [
        f"--sym {project.symmetry} --particle_diameter {min(wanted, 0.95 * box.size * box.pixel_angstrom):.0f}",
        # With origin priors, a fitted spread of the offsets can make RELION 3.1 lose all weights of an image.
        "--offset 30 --fix_sigma_offset --zero_mask --flatten_solvent --dont_check_norm",
        _ctf_options(project),
        "" if project.particles.ctf is None else "--ctf_corrected_ref",
        _THREADS,
    ]


def _cautions(project: RelionProject) -> list[str]:
    """What RELION will get wrong about these images."""
    particles, cautions = project.particles, []
    if bool((particles.image_sign < 0).any()) != (project.result.summary["contrast"] == "black"):
        cautions.append("Protein is dark in these images, and RELION needs it white: invert the stacks first.")
    if particles.ctf is not None and particles.ctf.phase_flipped.any() and not particles.ctf.phase_flipped.all():
        cautions.append("Only some images are phase-flipped, which RELION cannot be told: extract them alike first.")
    if particles.dropped_terms:
        cautions.append(
            f"The STAR files lack cryoSPARC's {', '.join(particles.dropped_terms)}, which may limit the resolution in "
            "RELION. Fit that again with its CTF refinement, or go on with the .cs file, which keeps it."
        )
    return cautions


def _reconstruction(project: RelionProject, stacks: ImageStacks) -> Step:
    """Without half sets, RELION never passes the resolution of its reference, so that must not be our padded map."""
    box, start = project.result.particle_box, project.work / "map" / "start.mrc"
    assert box is not None
    # relion_reconstruct takes its box from the first image, and a reference needs that of the first optics group.
    first = next(project.data_parts()).particles
    pixel = float(first.pixel_size_angstrom[0])
    size = stacks.boxes[np.searchsorted(project.particles.file_rows, first.file_rows[0])]
    options = f"--sym {project.symmetry} --angpix {pixel:.8g}", _ctf_options(project)
    commands = [project.command("relion_reconstruct", *options, i=project.data, o=start)]
    if (size, pixel) != (box.size, box.pixel_angstrom):
        wanted = f"{box.pixel_angstrom:.8g}"
        options = (
            f"--angpix {pixel:.8g} --rescale_angpix {wanted}",
            f"--new_box {box.size} --force_header_angpix {wanted}",
        )
        source, start = start, start.with_name("start_rescaled.mrc")
        commands.append(project.command("relion_image_handler", *options, i=source, o=start))
    fixed = f"{_ONE_CLASS} --iter 1 --skip_align"
    commands.append(
        project.command(
            "relion_refine", fixed, *_refine_options(project), i=project.data, ref=start, o=project.work / "map" / "run"
        )
    )
    words = (
        f"Reconstruct in {project.symmetry} at the images' full resolution, with the poses as they are. The map is "
        "map/run_it001_class001.mrc. Set --j to the number of threads."
    )
    return Step(" ".join([words, *_cautions(project)]), commands)


def _subtraction(project: RelionProject) -> Step:
    optimiser, folder = project.work / "map" / "run_it001_optimiser.star", f"{project.work / 'subtract'}/"
    command = project.command("relion_particle_subtract", "--ignore_class", i=optimiser, mask=project.mask, o=folder)
    return Step("Subtract all of that map but what the mask holds.", [command])


def _focus(project: RelionProject) -> Step:
    work = project.work
    # RELION masks its reference only after the first iteration.
    whole, masked = work / "map" / "run_it001_class001.mrc", work / "refine" / "start.mrc"
    options = f"{_ONE_CLASS} --iter {_ITERATIONS} --sigma_ang 2", _LOCAL_SEARCH, *_refine_options(project)
    data, output = work / "subtract" / "particles_subtracted.star", work / "refine" / "run"
    return Step(
        "Refine what is left, inside the mask and with local searches only. This uses no half sets, so the resolution "
        "that it prints is no gold standard.",
        [
            project.command("relion_image_handler", i=whole, multiply=project.mask, o=masked),
            project.command("relion_refine", *options, i=data, ref=masked, solvent_mask=project.mask, o=output),
        ],
    )


def _gold_standard(project: RelionProject) -> list[Step]:
    work, working = project.work, project.result.summary["working_resolution_angstrom"]
    start = max(_SHARED_ANGSTROM, 2 * working)
    options = (
        f"--auto_refine --split_random_halves --ini_high {start:.0f} --low_resol_join_halves {_SHARED_ANGSTROM}",
        f"{_LOCAL_SEARCH} --auto_local_healpix_order 4",
        *_refine_options(project),
    )
    words = (
        "Or refine the whole particle in two half sets (3D auto-refine), with local searches only; a global search "
        f"would return to any mate. Our map holds both halves, so it is filtered to {start:.0f} A. The mates were "
        f"chosen with both as well, so the FSC is a gold standard only past {working:g} A."
    )
    if not project.particles.half_sets.any():
        words += " The input names no half sets, so its poses too may rest on both of the new ones."
    refine = project.command(
        "mpirun -n 3 relion_refine_mpi", *options, i=project.data, ref=project.reference, o=work / "gold" / "run"
    )
    subtract = project.command(
        "mpirun -n 2 relion_particle_subtract_mpi",
        # RELION 3.1 writes no optimiser at the end. The folder's name is plain, so the shell can seek the last one.
        f"--i `ls {work / 'gold'}/run_it*_optimiser.star | tail -n 1` --ignore_class",
        data=work / "gold" / "run_data.star",
        mask=project.mask,
        o=f"{work / 'gold_subtract'}/",
    )
    return [
        Step(words, [refine]),
        Step("Then subtract all but what the mask holds. Each half set needs an MPI process of its own.", [subtract]),
    ]
