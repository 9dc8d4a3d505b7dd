from collections import Counter

import numpy as np
import pytest

from symstat import InputError, PointGroup
from symstat.symmetry.subgroups import as_point_group, cosets_of, subgroups, target_subgroups

KINDS = {
    "I1": {"C1": 1, "C2": 15, "C3": 10, "D2": 5, "C5": 6, "D3": 10, "D5": 6, "T": 5, "I2": 1},
    "O": {"C1": 1, "C2": 9, "C3": 4, "C4": 3, "D2": 4, "D3": 4, "D4": 3, "T": 1, "O": 1},
    "D7y": {"C1": 1, "C2": 7, "C7": 1, "D7": 1},
    "C6": {"C1": 1, "C2": 1, "C3": 1, "C6": 1},
}


@pytest.mark.parametrize("symbol", KINDS)
def test_the_subgroups_are_the_textbooks_and_each_reaches_its_standard_frame(symbol):
    group, kinds = PointGroup.parse(symbol), Counter()
    for subgroup in subgroups(group):
        standard, rotation = as_point_group(group, subgroup)
        kinds[standard.symbol] += 1
        moved = rotation @ group.matrices[subgroup] @ rotation.T
        assert np.abs(moved[:, None] - standard.matrices).max(axis=(2, 3)).min(axis=1).max() < 1e-6
        cosets = cosets_of(group, subgroup)
        assert sorted(cosets.ravel()) == list(range(group.order)) and list(cosets[0]) == list(subgroup)
    assert kinds == KINDS[symbol]


@pytest.mark.parametrize(("symbol", "to", "count"), [("I2", "T", 5), ("O", "D2", 4), ("D6", "D1", 7), ("D7", "c7", 1)])
def test_a_target_means_each_way_that_it_lies_in_the_group(symbol, to, count):
    assert len(target_subgroups(PointGroup.parse(symbol), to)) == count


@pytest.mark.parametrize(("symbol", "to"), [("I2", "C4"), ("D2", "C4"), ("O", "O"), ("T", "D6"), ("C6", "D3")])
def test_a_target_that_is_no_smaller_subgroup_is_refused(symbol, to):
    with pytest.raises(InputError, match="smaller group"):
        target_subgroups(PointGroup.parse(symbol), to)
