import numpy as np
import pytest
import relion_programs as relion

from symstat import InputError, PointGroup

SCIPION = ["C5", "D5", "D5y", "T222", "Tz3", "Tz3r", "O", "I222", "I222r", "In25", "In25r"]
SCIPION += ["I2n3", "I2n3r", "I2n5", "I2n5r"]


def same_set(ours, theirs):
    gaps = np.abs(ours[:, None] - theirs[None]).max(axis=(2, 3))
    return len(ours) == len(theirs) and gaps.min(0).max() < 1e-4 and gaps.min(1).max() < 1e-4


@relion.needs_relion
@pytest.mark.parametrize("symbol", ["C2", "C7", "C12", "D2", "D3", "D7", "T", "O", "I", "I1", "I2", "I3", "I4"])
def test_operators_are_relions(symbol):
    assert same_set(PointGroup.parse(symbol).matrices, relion.operators(symbol))


def test_operators_are_scipions():
    from pwem.convert.symmetry import getSymmetryMatrices

    for constant, symbol in enumerate(SCIPION):
        theirs = np.array(getSymmetryMatrices(constant, n=5))[:, :3, :3]
        assert same_set(PointGroup.parse(symbol).matrices, theirs), symbol


@pytest.mark.parametrize("symbol", [*SCIPION, "C1", "D1", "I2:C5", "I1:T", "I3:D5", "O:D3", "O:T", "D6:C2"])
def test_group_is_closed_and_its_unit_holds_one_copy(symbol):
    group = PointGroup.parse(symbol.swapcase())
    assert np.array_equal(group.matrices[0], np.eye(3))
    assert same_set(group.matrices @ group.matrices[-1], group.matrices)
    assert sum(fold - 1 for _, fold in group.axes) == group.order - 1
    for point in np.random.default_rng(0).normal(size=(20, 3)):
        copies = group.matrices @ point
        inside = copies[group.in_asymmetric_unit(copies)]
        assert len(inside) == 1
        assert np.allclose(group.to_asymmetric_unit(copies), inside)


def test_subgroup_lies_in_the_parents_frame():
    parent, child = PointGroup.parse("I2"), PointGroup.parse("I2:D5")
    assert child.order == 10
    assert np.abs(child.matrices[:, None] - parent.matrices).max(axis=(2, 3)).min(1).max() < 1e-9


def test_whole_symbol_counts():
    assert PointGroup.parse("c17").order == 17
    assert PointGroup.parse("I").symbol == "I2"
    assert not same_set(PointGroup.parse("D7").matrices, PointGroup.parse("D7y").matrices)


@pytest.mark.parametrize("symbol", ["", "C0", "C1000000", "C" + "9" * 5000, "I5", "C3v", "D", "Cy3", "I2:C4", None])
def test_bad_symbols_are_refused(symbol):
    with pytest.raises(InputError):
        PointGroup.parse(symbol)
