"""The subgroups of a point group, as sorted indices of its operators."""

from __future__ import annotations

import numpy as np

from symstat.errors import InputError
from symstat.symmetry.frames import frame_change
from symstat.symmetry.groups import PointGroup
from symstat.symmetry.representations import multiplication_table


def cosets_of(group: PointGroup, subgroup: np.ndarray) -> np.ndarray:
    """(C, H) each row holds one operator times all of the subgroup's. The first row is the subgroup."""
    return np.unique(np.sort(multiplication_table(group)[:, subgroup], axis=1), axis=0)


def _generated(table: np.ndarray, elements: tuple[int, ...]) -> tuple[int, ...]:
    found = np.unique((0, *elements))
    while len(grown := np.unique(table[found[:, None], found])) != len(found):
        found = grown
    return tuple(grown.tolist())


def subgroups(group: PointGroup, within: np.ndarray | None = None) -> list[np.ndarray]:
    """All of them, or those made of the operators `within`; the largest first. Two generators make any."""
    table, allowed = multiplication_table(group), set(range(group.order) if within is None else within.tolist())
    cyclic = {
        members: element for element in sorted(allowed) if allowed >= set(members := _generated(table, (element,)))
    }
    found = set(cyclic)
    for members, first in cyclic.items():
        others = [second for second in cyclic.values() if second > first and second not in members]
        found |= {_generated(table, (first, second)) for second in others}
    return [np.array(own) for own in sorted(found, key=lambda own: (-len(own), own)) if allowed >= set(own)]


def target_subgroups(group: PointGroup, symbol: str | None) -> list[np.ndarray]:
    """All the subgroups of the kind that a user names; none without a name."""
    if group.order == 1:
        raise InputError("Under C1 there is no symmetry to relax. Set --sym to that of the refinement.")
    if symbol is None:
        return []
    kind = PointGroup.parse(symbol)
    alike = [own for own in subgroups(group) if len(own) == kind.order < group.order]
    targets = [own for own in alike if as_point_group(group, own)[0].fold == max(kind.fold, min(kind.order, 2))]
    if not targets:
        raise InputError(f"--to must name a smaller group that {group} contains, and {kind} is none.")
    return targets


def as_point_group(group: PointGroup, subgroup: np.ndarray) -> tuple[PointGroup, np.ndarray]:
    """The subgroup's kind in RELION's standard setting, and the rotation that takes its axes there."""
    own = PointGroup(f"{group.symbol}:{subgroup}", "C", 1, "", group.matrices[subgroup])
    order, fold = own.order, max((fold for _, fold in own.axes), default=1)
    symbol = f"C{fold}" if order == fold else f"D{fold}" if order == 2 * fold else {12: "T", 24: "O", 60: "I2"}[order]
    standard = PointGroup.parse(symbol)
    return standard, frame_change(own, standard)


def numbers_within(group: PointGroup, matrices: np.ndarray) -> np.ndarray | None:
    """The sorted indices of (H, 3, 3) operators in the group, or None if it lacks one."""
    gaps = np.abs(matrices[:, None] - group.matrices).max(axis=(2, 3))
    return np.sort(gaps.argmin(axis=1)) if gaps.min(axis=1).max() < 1e-3 else None


def relaxed_subgroup(larger: PointGroup, group: PointGroup) -> np.ndarray:
    """The group's operators in the larger one that a user has named."""
    subgroup = numbers_within(larger, group.matrices)
    if subgroup is None or larger.order == group.order:
        kind = f"{group.family}{group.fold if group.family in 'CD' else ''}"
        raise InputError(
            f"--relax must name a larger group that holds the axes of {group}, and {larger} does not. For a subgroup "
            f"on its axes, give --sym as {larger}:{kind}."
        )
    return subgroup
