import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from scipy import ndimage

from symstat.imaging import lanes, lanes_plain

IMPLEMENTATIONS = pytest.mark.parametrize("module", [lanes_plain, lanes.IN_USE], ids=["plain", "in use"])


@IMPLEMENTATIONS
@pytest.mark.parametrize("channels", [2, 4, 8])
def test_a_read_is_trilinear(module, channels):
    rng, read, prefetch = (
        np.random.default_rng(channels),
        *(getattr(module, f"{name}{channels}") for name in ("read", "prefetch")),
    )
    volume = rng.normal(size=(5, 6, 7, channels)).astype("f4")
    dz, dy = np.array(volume.strides[:2]) // 4

    @numba.njit
    def call(flat, at, x, y, z):
        prefetch(flat, at, dy, dz)
        return read(flat, at, dy, dz, x, y, z)

    for point in rng.uniform(0, [4, 5, 6], (20, 3)):
        at, inside = int(point.astype(int) @ [dz, dy, channels]), np.float32(point % 1)
        expected = [ndimage.map_coordinates(volume[..., k], point[:, None], order=1)[0] for k in range(channels)]
        assert call(volume.ravel(), at, *inside[::-1]) == pytest.approx(expected, abs=1e-5)


@IMPLEMENTATIONS
def test_additions_touch_their_own_elements_only(module):
    spread4, add_row8 = module.spread4, module.add_row8
    target, source = np.random.default_rng(0).normal(size=(2, 3 * 4 * 5 * 4)).astype("f4")
    expected, (x, y, z) = target.copy(), np.float32([0.25, 0.6, 0.1])
    corners = np.einsum("k,j,i,c->kjic", [1 - z, z], [1 - y, y], [1 - x, x], source[:4])
    expected.reshape(3, 4, 5, 4)[1:3, 1:3, 2:4] += corners
    expected[9:17] += source[13:21]

    @numba.njit
    def call(target, source):
        spread4(target, 108, 20, 80, x, y, z, (source[0], source[1], source[2], source[3]))
        add_row8(target, 9, source, 13)

    call(target, source)
    np.testing.assert_allclose(target, expected, atol=1e-6)


PROGRAM = """
import numpy as np, sys
from numba.core import cgutils
from symstat.imaging.grid import Grid
real = cgutils.get_or_insert_function
{}
from symstat.imaging import lanes
from symstat.imaging.projection import Projector
volume = np.exp(-Grid(16, 16.0).distances_angstrom(3, np.ones(3)) ** 2 / 8)
image = Grid(16, 16.0).to_images(Projector(volume, Grid(16, 16.0)).project(np.eye(3)[None]))[0]
print(lanes.IN_USE.__name__, np.corrcoef(image.ravel(), volume.sum(axis=0).ravel())[0, 1] > 0.99)
"""


@pytest.mark.parametrize(
    "breakage",
    [
        "sys.modules['symstat.imaging.lanes_vector'] = None",
        "cgutils.get_or_insert_function = lambda m, t, name: 1 / 0 if 'llvm.pre' in name else real(m, t, name)",
    ],
    ids=["import", "compilation"],
)
def test_a_numba_that_breaks_the_vector_code_still_projects(tmp_path, breakage):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    output = subprocess.check_output([sys.executable, "-c", PROGRAM.format(breakage)], env=environment, text=True)
    assert output.split() == ["symstat.imaging.lanes_plain", "True"]
