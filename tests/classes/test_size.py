"""The size of a class follows the signal."""

import numpy as np
from scenes import GRID, lumps, source_with

from symstat import PointGroup
from symstat.classes.size import LEAST_PER_CLASS, suited_class_size
from symstat.classes.views import suited_view_count
from symstat.imaging.projection import Projector


def test_half_the_signal_takes_four_times_the_images_within_limits():
    rng, rows = np.random.default_rng(0), np.arange(100)
    volume = lumps(rng)[0]
    source = source_with(volume, np.zeros((len(rows), 2)), PointGroup.parse("C2"), rng)
    sizes = [
        suited_class_size(source.images, Projector(np.float32(volume * 2.0**power), GRID), rows)
        for power in np.arange(-14, 8, 0.5)
    ]
    assert sizes == sorted(sizes, reverse=True) and (sizes[0], sizes[-1]) == (200, LEAST_PER_CLASS)
    between = np.array([size for size in sizes if LEAST_PER_CLASS < size < 200])
    assert len(between) > 1 and np.allclose(between[:-1] / between[1:], 2, rtol=0.05)


def test_noisy_sets_get_fewer_views_but_never_very_few():
    assert [suited_view_count(10000, size) for size in (25, 200)] == [300, 50]
    assert [suited_view_count(count, 200) for count in (300, 2000, 10**6)] == [15, 40, 1000]
