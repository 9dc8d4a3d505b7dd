"""Images made ready for display: smoothed, coloured and set side by side."""

from __future__ import annotations

from typing import Sequence

import numpy as np

from symstat.report.style import LESS_DENSITY, MORE_DENSITY


def smoothed(
    image: np.ndarray, sigma_pixels: float, columns: np.ndarray | None = None, rows: np.ndarray | None = None
) -> np.ndarray:
    """A square image under a Gaussian, read at its own pixels or at any columns and rows."""
    own = np.arange(len(image))

    def weights(places: np.ndarray | None) -> np.ndarray:
        places = own if places is None else np.clip(places, 0, own[-1])
        gaussian = np.exp(-0.5 * ((places[:, None] - own) / sigma_pixels) ** 2)
        return gaussian / gaussian.sum(axis=1, keepdims=True)

    return weights(rows) @ image @ weights(columns).T


def in_grey(image: np.ndarray, black: float, white: float) -> np.ndarray:
    levels = np.clip((image - black) / max(white - black, 1e-30), 0, 1)
    return np.repeat(levels[..., None], 3, axis=-1)


def tinted(background: np.ndarray, strength: np.ndarray) -> np.ndarray:
    """Yellow over an RGB image where `strength` is 1, blue where it is -1."""
    cover = np.minimum(np.abs(strength), 1)[..., None]
    return background * (1 - cover) + cover * np.where(strength[..., None] > 0, MORE_DENSITY, LESS_DENSITY)


def in_signed_colours(image: np.ndarray, full: float) -> np.ndarray:
    return tinted(np.full(3, 0.1), image / max(full, 1e-30))


def side_by_side(panels: Sequence[np.ndarray], gap_pixels: int) -> np.ndarray:
    """RGB panels of one size in a row, as bytes, with white between them."""
    gap = np.ones((len(panels[0]), gap_pixels, 3))
    row = np.concatenate([part for panel in panels for part in (gap, panel)][1:], axis=1)
    return np.rint(255 * row).astype(np.uint8)
