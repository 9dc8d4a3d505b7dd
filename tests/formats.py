"""One particle set as RELION 3.0, RELION 5 and cryoSPARC would write it, using none of symstat's readers or writers.

Image names are copied as they are, so write the files where those names resolve.
"""

from pathlib import Path

import mrcfile
import numpy as np
from scipy.spatial.transform import Rotation

from symstat.imaging.ctf import CtfParameters
from symstat.io import new_particles

DETECTOR_PIXEL_MICRONS = 5.0


def sample(folder, count=12, box=16, seed=0):
    """Particles with two microscopes and two pixel sizes, and their images, which are written to stack.mrcs."""
    rng = np.random.default_rng(seed)
    second = np.arange(count) % 3 == 1
    defocus = rng.uniform(8000, 30000, count)
    ctf = CtfParameters(
        defocus_u_angstrom=defocus + 400,
        defocus_v_angstrom=defocus - 400,
        defocus_angle_degrees=rng.uniform(0, 180, count),
        voltage_kv=np.where(second, 200.0, 300.0),
        spherical_aberration_mm=np.where(second, 1.4, 2.7),
        amplitude_contrast=np.where(second, 0.07, 0.1),
        phase_shift_degrees=rng.uniform(0, 90, count),
        b_factor_angstrom2=rng.uniform(0, 50, count),
        scale=rng.uniform(0.8, 1.2, count),
        phase_flipped=np.zeros(count, bool),
        premultiplied=np.zeros(count, bool),
    )
    images = rng.standard_normal((count, box, box)).astype(np.float32)
    mrcfile.write(Path(folder) / "stack.mrcs", images, overwrite=True)
    particles = new_particles(
        Rotation.random(count, random_state=seed).as_matrix(),
        image_names=[f"{number:06d}@stack.mrcs" for number in range(1, count + 1)],
        pixel_size_angstrom=np.where(second, 3.25, 3.5),
        box=box,
        origins_angstrom=rng.normal(0, 5, (count, 2)),
        ctf=ctf,
        half_sets=np.arange(count) % 2 + 1,
    )
    return particles, images


def assert_same_particles(found, expected):
    """Equal to the precision of the least precise format."""
    np.testing.assert_allclose(found.poses, expected.poses, atol=1e-6, equal_nan=False)
    np.testing.assert_allclose(found.origins_angstrom, expected.origins_angstrom, atol=1e-5, equal_nan=False)
    np.testing.assert_allclose(found.pixel_size_angstrom, expected.pixel_size_angstrom, rtol=1e-6, equal_nan=False)
    np.testing.assert_array_equal(found.half_sets, expected.half_sets)
    np.testing.assert_array_equal(found.image_sign, expected.image_sign)
    assert found.image_names == expected.image_names
    assert (found.ctf is None) == (expected.ctf is None)
    for name, values in vars(expected.ctf).items() if expected.ctf else ():
        np.testing.assert_allclose(getattr(found.ctf, name) * 1.0, values * 1.0, rtol=1e-6, atol=1e-6, err_msg=name)


def write_all(folder, particles, box):
    """The path of the particle file of each format. The .cs file has its passthrough file beside it."""
    folder = Path(folder)
    return {
        "relion30": write_relion30(folder / "relion30.star", particles),
        "relion5": write_relion5(folder / "relion5.star", particles, box),
        "cryosparc": write_cryosparc(folder, particles, box),
    }


def star_block(name, columns):
    def cell(value):
        if isinstance(value, float):
            return f"{value:12.6f}"
        return f'"{value}"' if " " in str(value) else str(value)

    lines = ["", f"data_{name}", "", "loop_ "]
    lines += [f"_{label} #{number} " for number, label in enumerate(columns, 1)]
    lines += [" ".join(map(cell, row)) + " " for row in zip(*columns.values())]
    return "\n".join(lines) + "\n \n"


def write_relion30(path, particles):
    """One nameless block, with shifts in pixels and the pixel size as a magnification."""
    pixel = particles.pixel_size_angstrom
    columns = {
        **_particle_columns(particles),
        **_microscope_columns(particles),
        "rlnOriginX": particles.origins_angstrom[:, 0] / pixel,
        "rlnOriginY": particles.origins_angstrom[:, 1] / pixel,
        "rlnMagnification": DETECTOR_PIXEL_MICRONS * 1e4 / pixel,
        "rlnDetectorPixelSize": np.full(len(pixel), DETECTOR_PIXEL_MICRONS),
    }
    Path(path).write_text("# RELION; version 3.0.8\n" + star_block("", columns), encoding="utf-8")
    return Path(path)


def write_relion5(path, particles, box):
    groups, first_rows = np.unique(particles.optics_groups, return_index=True)
    optics = {
        "rlnOpticsGroupName": [f"opticsGroup{group}" for group in groups],
        "rlnOpticsGroup": groups,
        **{label: values[first_rows] for label, values in _microscope_columns(particles).items()},
        "rlnImagePixelSize": particles.pixel_size_angstrom[first_rows],
        "rlnImageSize": [box] * len(groups),
        "rlnImageDimensionality": [2] * len(groups),
    }
    columns = {
        **_particle_columns(particles),
        "rlnOriginXAngst": particles.origins_angstrom[:, 0],
        "rlnOriginYAngst": particles.origins_angstrom[:, 1],
        "rlnOpticsGroup": particles.optics_groups,
    }
    general = "\ndata_general\n\n_rlnTomoSubTomosAre2DStacks                       0\n \n"
    blocks = [general, star_block("optics", optics), star_block("particles", columns)]
    Path(path).write_text("".join(f"\n# version 50001\n{block}" for block in blocks), encoding="utf-8")
    return Path(path)


def cryosparc_fields(particles, box):
    """The fields of a refinement that ran at twice the pixel size of the stacks."""
    count, ctf = len(particles), particles.ctf
    numbers, stacks = zip(*(name.split("@", 1) for name in particles.image_names))
    refined_pixel = 2 * particles.pixel_size_angstrom
    single = {
        "blob/psize_A": particles.pixel_size_angstrom,
        "blob/sign": -particles.image_sign,
        "alignments3D/pose": Rotation.from_matrix(particles.poses).inv().as_rotvec(),
        "alignments3D/shift": particles.origins_angstrom / refined_pixel[:, None],
        "alignments3D/psize_A": refined_pixel,
    }
    if ctf is not None:
        if ctf.phase_flipped.any() or ctf.premultiplied.any():
            raise ValueError("A .cs file cannot say that its images are phase-flipped or premultiplied.")
        single.update(
            {
                "ctf/accel_kv": ctf.voltage_kv,
                "ctf/cs_mm": ctf.spherical_aberration_mm,
                "ctf/amp_contrast": ctf.amplitude_contrast,
                "ctf/df1_A": ctf.defocus_u_angstrom,
                "ctf/df2_A": ctf.defocus_v_angstrom,
                "ctf/df_angle_rad": np.radians(ctf.defocus_angle_degrees),
                "ctf/phase_shift_rad": np.radians(ctf.phase_shift_degrees),
                "ctf/bfactor": ctf.b_factor_angstrom2,
                "ctf/scale": ctf.scale,
            }
        )
    return {
        "uid": np.random.default_rng(1).integers(2**63, 2**64, count, dtype=np.uint64),
        "blob/path": np.array([stack.encode() for stack in stacks]),
        "blob/idx": np.array([int(number) - 1 for number in numbers], "<u4"),
        "blob/shape": np.full((count, 2), box, "<u4"),
        "ctf/exp_group_id": (particles.optics_groups - 1).astype("<u4"),
        "alignments3D/split": (particles.half_sets == 2).astype("<u4"),
        **{name: np.array(values, "<f4") for name, values in single.items()},
    }


def write_cs(path, fields):
    records = np.zeros(len(fields["uid"]), [(name, values.dtype, values.shape[1:]) for name, values in fields.items()])
    for name, values in fields.items():
        records[name] = values
    with open(path, "wb") as file:
        np.save(file, records)
    return Path(path)


def write_cryosparc(folder, particles, box):
    """Alignments in J7_004_particles.cs, and all else, in another order, in J7_passthrough_particles.cs."""
    fields = cryosparc_fields(particles, box)
    main = {name: values for name, values in fields.items() if name.startswith(("uid", "alignments3D/"))}
    order = np.random.default_rng(2).permutation(len(particles))
    rest = {name: values[order] for name, values in fields.items() if name == "uid" or name not in main}
    write_cs(Path(folder) / "J7_passthrough_particles.cs", rest)
    return write_cs(Path(folder) / "J7_004_particles.cs", main)


def _particle_columns(particles):
    angles = Rotation.from_matrix(particles.poses).inv().as_euler("ZYZ", degrees=True)
    columns = {"rlnImageName": particles.image_names}
    columns.update(zip(["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"], angles.T))
    if particles.half_sets.any():
        columns["rlnRandomSubset"] = particles.half_sets
    if particles.ctf is not None:
        columns.update(
            rlnDefocusU=particles.ctf.defocus_u_angstrom,
            rlnDefocusV=particles.ctf.defocus_v_angstrom,
            rlnDefocusAngle=particles.ctf.defocus_angle_degrees,
            rlnPhaseShift=particles.ctf.phase_shift_degrees,
            rlnCtfBfactor=particles.ctf.b_factor_angstrom2,
            rlnCtfScalefactor=particles.ctf.scale,
        )
    return columns


def _microscope_columns(particles):
    ctf = particles.ctf
    if ctf is None:
        return {}
    return {
        "rlnVoltage": ctf.voltage_kv,
        "rlnSphericalAberration": ctf.spherical_aberration_mm,
        "rlnAmplitudeContrast": ctf.amplitude_contrast,
        "rlnCtfDataArePhaseFlipped": ctf.phase_flipped.astype(int),
        "rlnCtfDataAreCtfPremultiplied": ctf.premultiplied.astype(int),
    }
