"""The ChimeraX script, read as ChimeraX would. The program itself is not at hand."""

import re

import mrcfile
import numpy as np
import pytest

from symstat.results.chimerax import SCRIPT, SHAPES, write_view
from symstat.results.scene import scene_of


def test_the_view_lies_on_the_full_maps_and_touches_only_its_own_models(results):
    result = results.locate()
    mrcfile.write(result.folder / "asymmetric_full.mrc", np.zeros((60,) * 3, "f4"), voxel_size=4.4)
    result.summary["files"].append("asymmetric_full.mrc")
    write_view(result)
    script, shapes = ((result.folder / name).read_text() for name in (SCRIPT, SHAPES))
    names = re.findall(r"^open \S+\.mrc name (\w+)$", script, re.MULTILINE)
    targets = re.findall(r'^volume (?:gaussian )?##name="(\w+)(?: gaussian)?" ', script, re.MULTILINE)
    assert len(set(names)) == 3 and targets == np.repeat(names, 3).tolist() and script.count("\nvolume") == 9
    assert not re.search(r"#\d{1,5}\b|\bid\b|modelId|close|move|turn", script)

    corners = np.array([own.split(",") for own in re.findall(r"origin (\S+)", script)], float)
    assert corners + 24 * 5.0 == pytest.approx(np.full((3, 3), 30 * 4.4), abs=0.01)
    ends = np.array([line.split()[1:7] for line in shapes.splitlines() if line.startswith(".cylinder")], float)
    assert (ends[:, :3] + ends[:, 3:]) / 2 == pytest.approx(np.full((len(ends), 3), 30 * 4.4), abs=0.01)


def test_viewing_directions_are_dots_on_a_sphere(results):
    result = results.cluster()
    write_view(result)
    lines = (result.folder / SHAPES).read_text().splitlines()
    dots = np.array([line.split()[1:4] for line in lines if line.startswith(".sphere")], float)
    assert dots == pytest.approx(100 * scene_of(result).directions, abs=0.01)
    assert f"open {SHAPES}" in (result.folder / SCRIPT).read_text()
