"""Compares the map that the poses give without symmetry with its own rotated copies.

The comparison is made on the back-projection sums, so it holds where the poses cover only part of Fourier space, as
they do after a refinement with symmetry. Products are taken between the half sets, so noise adds nothing to them.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Sequence

import numpy as np
from scipy import fft
from scipy.spatial.transform import Rotation

from symstat.imaging.grid import Grid
from symstat.imaging.maps import contrast_sign, protein_body
from symstat.imaging.reconstruction import (
    back_project,
    empty_sums,
    solve_map,
    sum_over_copies,
    with_friedel_plane,
)
from symstat.imaging.resample import frames_of_directions
from symstat.imaging.scaling import weighted
from symstat.imaging.spectra import Raw
from symstat.models.axes.frame import Frame

_IDENTITY = np.eye(3, dtype=np.float32)[None]
_FIRST_SHELL = 2
_DAMPING = 3.0  # of a shell's mean weight, so that a place counts by its images; lost poses fill the thin ones
_PAIRS = 12000  # of a frequency and its copy, in one fit of a frame
_MOST_STEPS = 12
_MISFIT = 0.05  # of a shell's power; keeps the strongest shells from deciding a fit alone


class Profile(NamedTuple):
    """(axes, rings, angles) sums round each axis: the products of the map with its copy turned by each angle, and what
    they would be if that turn were a symmetry. Both lack the part that any turn keeps, whose (axes,) power is
    `cylinder`."""

    products: np.ndarray
    powers: np.ndarray
    cylinder: np.ndarray


@dataclass(frozen=True)
class SelfRotation:
    """The back-projection `sums` of both half sets, made round `origin_angstrom`.

    Per shell: the `damping` of their weights, and the power of the
    `signal` and of the `noise` that a half has once the spherical average is taken out."""

    grid: Grid
    sums: Sequence[np.ndarray]
    damping: np.ndarray
    signal: np.ndarray
    noise: np.ndarray
    origin_angstrom: np.ndarray

    @staticmethod
    def of(halves: Sequence[Raw], grid: Grid, origin_angstrom: np.ndarray) -> SelfRotation:
        """From the images of both half sets. The nearer the origin is to the particle's centre, the truer the map."""
        sums = []
        for half in halves:
            spectra, ctfs, poses = Frame(centre_angstrom=origin_angstrom).images(half, grid)
            own = empty_sums(grid)
            back_project(own, grid, poses, weighted(spectra, ctfs), ctfs**2)
            sums.append(with_friedel_plane(own))
        shells = np.arange(grid.size // 2)
        points = shells[:, None, None] * _unit_vectors(np.random.default_rng(0), 600)
        damping = _DAMPING * _read(sums[0], points)[1].mean(axis=1) + 1e-20
        ones = np.ones(len(shells))
        parts = SelfRotation(grid, sums, damping, ones, ones, origin_angstrom)._values(points, shells[:, None])
        (first, cover_first), (second, cover_second) = _less_mean(parts)
        signal = (first * second.conj()).real.sum(axis=1) / ((cover_first * cover_second).sum(axis=1) + 1e-20)
        noise = (np.abs(first * cover_second - second * cover_first) ** 2).sum(axis=1) / 2
        noise /= ((cover_first * cover_second) ** 2).sum(axis=1) + 1e-20
        noise += 1e-6 * noise.max() + 1e-30
        return SelfRotation(grid, sums, damping, np.maximum(signal, 0), noise, origin_angstrom)

    def _values(self, points: np.ndarray, shells: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each half, at (..., 3) frequencies in cycles per field: the transform times its cover, and that cover,
        which is near 1 where many images contribute and 0 where none does."""
        found = []
        for sums in self.sums:
            data, weights = _read(sums, points)
            scale = 1 / (weights + self.damping[shells].astype(np.float32))
            found.append((data * scale, weights * scale))
        return found

    def _phases(self, points: np.ndarray, centre_angstrom: np.ndarray) -> np.ndarray:
        angles = (points @ (2 * np.pi * (centre_angstrom - self.origin_angstrom) / self.grid.field_angstrom)).astype(
            np.float32
        )
        return np.cos(angles) + 1j * np.sin(angles)

    def body(self) -> tuple[np.ndarray, float]:
        """The particle's centre of mass (x, y, z) and its rms distance from that, in angstroms."""
        volume = solve_map(self.sums[0] + self.sums[1], self.grid, damping=_DAMPING / 10)
        volume *= contrast_sign(volume, self.grid)
        inside = protein_body(volume, self.grid)
        points = (np.argwhere(inside)[:, ::-1] - self.grid.size // 2) * self.grid.pixel_angstrom
        weights = np.maximum(volume[inside], 0) + 1e-20
        centre = np.average(points, axis=0, weights=weights)
        return centre + self.origin_angstrom, float(
            np.sqrt(np.average(((points - centre) ** 2).sum(axis=1), weights=weights))
        )

    def profile(self, axes: np.ndarray, centre_angstrom: np.ndarray, last_shell: int, angles: int) -> Profile:
        """Round (axes, 3) directions through a centre, at that many even angles. Every shell that has signal counts
        alike."""
        shells = np.arange(_FIRST_SHELL, min(last_shell, self.grid.size // 2 - 2) + 1)
        counts = (shells + 1) // 2
        heights = np.concatenate([(np.arange(count) + 0.5) / count for count in counts])[:, None]
        worth = self.signal / (self.signal + self.noise) ** 2
        weights, shells = np.repeat(worth[shells] / counts, counts).astype(np.float32), np.repeat(shells, counts)
        turns, radii = 2 * np.pi * np.arange(angles) / angles, np.sqrt(1 - heights**2)
        rings = np.stack(np.broadcast_arrays(radii * np.cos(turns), radii * np.sin(turns), heights), axis=-1)
        points = (shells[:, None, None] * rings).astype(np.float32).reshape(-1, 3) @ frames_of_directions(axes).astype(
            np.float32
        )
        points = points.reshape(len(axes), len(shells), angles, 3)
        parts = self._values(points, shells[:, None])
        if (centre_angstrom != self.origin_angstrom).any():
            phases = self._phases(points, centre_angstrom)
            parts = [(values * phases, cover) for values, cover in parts]
        whole = (parts[0][0] * parts[1][0].conj()).real.sum(axis=2)
        (first, cover_first), (second, cover_second) = _less_mean(parts)
        own, cover = (first * second.conj()).real, cover_first * cover_second
        products = (fft.fft(first * cover_second) * fft.fft(second * cover_first).conj()).real
        powers = (fft.rfft(own) * fft.rfft(cover).conj()).real
        return Profile(
            fft.ifft(products).real * weights[:, None],
            fft.irfft(powers, angles) * weights[:, None],
            (whole - own.sum(axis=2)) @ weights / (cover.sum(axis=2) @ weights + 1e-30),
        )

    def fitted(self, operators: np.ndarray, start: Frame, last_shell: int) -> tuple[Frame, float]:
        """The frame near `start` in which the map best has the (G, 3, 3) operators, the first of which is the identity;
        and the fall in chi-square from `start` to it.

        All products are between the half sets. Noise would otherwise shorten the Gauss-Newton steps.
        """
        rng, last = np.random.default_rng(0), min(last_shell, self.grid.size // 2 - 2)
        chances = (self.signal / (self.signal + self.noise) + 1e-3)[: last + 1] * np.arange(last + 1)
        chances[:_FIRST_SHELL] = 0
        shells = rng.choice(last + 1, _PAIRS, p=chances / chances.sum())
        points = _unit_vectors(rng, _PAIRS) * (shells + rng.uniform(-0.5, 0.5, _PAIRS))[:, None]
        copies = np.einsum("nij,nj->ni", operators[rng.integers(1, len(operators), size=_PAIRS)], points)
        pairs, damping = np.stack([points, copies]), self.damping[shells]
        scale, lever_angstrom = 1 / np.sqrt(self.noise + _MISFIT * self.signal)[shells], self.grid.field_angstrom / 4

        def moved(step: np.ndarray) -> Frame:
            return start.then(Frame(Rotation.from_rotvec(step[:3] / lever_angstrom).as_matrix(), step[3:]))

        def misfits(step: np.ndarray) -> np.ndarray:
            """(2, values): for each half set, the gaps between the frequencies and their copies."""
            frame = moved(step)
            at = pairs @ frame.rotation
            phases, found = self._phases(at, frame.centre_angstrom), []
            for data, weights in (_read(sums, at) for sums in self.sums):
                values, cover = data * phases / (weights + damping), weights / (weights + damping)
                # Dividing by the cover keeps the fit from turning the copies to where there are no data.
                gaps = (values[0] * cover[1] - values[1] * cover[0]) * scale
                found.append(gaps / np.sqrt(np.mean((cover[0] * cover[1]) ** 2) + 1e-30))
            return np.array(found, np.complex64).view(np.float32).astype(float)

        nudge = 0.02 * self.grid.field_angstrom / last
        step, first = np.zeros(6), misfits(np.zeros(6))
        current = first
        for _ in range(_MOST_STEPS):
            one, other = np.stack([misfits(step + own) - current for own in nudge * np.eye(6)], axis=2) / nudge
            gradient = one.T @ current[1] + other.T @ current[0]
            values, vectors = np.linalg.eigh(one.T @ other + other.T @ one)
            firm = values > 1e-3 * values.max()
            change = -vectors[:, firm] @ (gradient @ vectors[:, firm] / values[firm])
            change *= min(1, 10 * nudge / (np.linalg.norm(change) + 1e-30))
            tried = [step + factor * change for factor in (0.4, 1, 2.5)]
            found = [misfits(own) for own in tried]
            best = int(np.argmin([np.dot(*own) for own in found]))
            if np.dot(*found[best]) >= np.dot(*current):
                break
            gap, step, current = np.linalg.norm(tried[best] - step), tried[best], found[best]
            if gap < 0.1 * nudge:
                break
        variance = np.average(current**2, axis=1, weights=(one**2 + other**2).sum(axis=1) + 1e-30).mean()
        return moved(step), float(2 * (np.dot(*first) - np.dot(*current)) / (variance + 1e-30))


def _unit_vectors(rng: np.random.Generator, count: int) -> np.ndarray:
    vectors = rng.standard_normal((count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _read(sums: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The complex sums and their weights at (..., 3) frequencies in cycles per field, for a padding of two."""
    found = sum_over_copies(sums, 2 * _IDENTITY, np.ascontiguousarray(points, np.float32).reshape(-1, 3))
    return (found[:, 0] + 1j * found[:, 1]).reshape(points.shape[:-1]), found[:, 2].reshape(points.shape[:-1])


def _less_mean(parts: list[tuple[np.ndarray, np.ndarray]]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each half's values less their own mean along the last axis."""
    means = [(values * cover).sum(axis=-1) / ((cover**2).sum(axis=-1) + np.float32(1e-20)) for values, cover in parts]
    return [(values - cover * mean[..., None], cover) for (values, cover), mean in zip(parts, means)]
