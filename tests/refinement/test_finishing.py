"""The FSC, the B-factor, the local resolution and the asymmetric part, on maps with known answers."""

import numpy as np
import pytest
from scipy import ndimage

from symstat.imaging.grid import Grid, soft_edge
from symstat.imaging.reconstruction import shell_products
from symstat.refinement import shells
from symstat.refinement.asymmetry import asymmetric_fsc
from symstat.refinement.fsc import Fsc
from symstat.refinement.half_maps import Parts
from symstat.refinement.local_resolution import local_resolution
from symstat.refinement.sharpening import b_factor_angstrom2

GRID = Grid(64, 128.0)
BALL = soft_edge(GRID.distances_angstrom(3), 48, 8)


def noise(seed):
    return np.random.default_rng(seed).standard_normal((64,) * 3, np.float32)


def protein(b_factor, seed=0):
    return BALL * shells.filtered(shells.transform(noise(seed)), np.exp(-b_factor * (np.arange(32) / 128) ** 2 / 4))


def test_shell_sums_are_the_plain_ones():
    found = shells.products(shells.transform(noise(0)), shells.transform(noise(0) + noise(1)))
    np.testing.assert_allclose(found, shell_products(noise(0), noise(0) + noise(1)), rtol=1e-3)


def test_a_sharp_mask_does_not_raise_the_corrected_curve():
    """The halves share only coarse shells, and the mask's edges spread those over the finer ones."""
    signal, mask = shells.filtered(shells.transform(noise(0)), np.ones(9)), np.float32(protein(2000, 4) > 0) * BALL
    found = Fsc.of([signal + 0.1 * noise(seed) for seed in (1, 2)], mask, GRID, 1, 0)
    assert found.masked[12:18].mean() > 0.4 and abs(found.corrected[12:18].mean()) < 0.143


def test_the_b_factor_is_the_one_that_blurred_the_map():
    halves = [protein(180) + 0.2 * noise(seed) for seed in (1, 2)]
    found = Fsc.of(halves, BALL, GRID, 1, 0)
    assert b_factor_angstrom2(sum(halves) * BALL, found, found.last_shell()) == pytest.approx(-180, abs=25)


def test_a_blurred_side_has_the_coarser_local_resolution():
    left = np.arange(64) < 32
    signal = np.where(left, protein(200), protein(600))
    local = local_resolution([signal + 0.3 * noise(seed) for seed in (1, 2)], BALL, GRID, 22)
    # The FSC is 0.143 where the signal has a sixth of the noise's power.
    expected = [np.sqrt(b_factor / (2 * np.log(6 / 0.3**2))) for b_factor in (200, 600)]
    assert [local[32, 32, 18], local[32, 32, 48]] == pytest.approx(expected, rel=0.2) and local[0, 0, 0] == 0


@pytest.mark.parametrize("real", [False, True])
def test_a_tilt_of_the_symmetric_part_is_no_asymmetry(real):
    symmetric = protein(300)
    rest = 0.3 * protein(300, 5) if real else ndimage.rotate(symmetric, 1, reshape=False, order=5) - symmetric
    parts = [Parts(symmetric + 0.02 * noise(seed), rest + 0.05 * noise(seed + 2)) for seed in (1, 2)]
    assert (asymmetric_fsc(parts, GRID, 4, 1, 0)[0].resolution_angstrom(4) is not None) == real
