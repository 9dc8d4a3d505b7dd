"""The windows of the wizards."""

from __future__ import annotations

import tkinter as tk
from typing import Any, Callable

import numpy as np

from symstat.errors import InputError
from symstat.io import symbol_for_source
from symstat.report import draw_mask_preview, draw_symmetry_axes
from symstat.symmetry import PointGroup
from symstat_plugin.viewers.canvas import CanvasWindow

# Each symbol means the same whichever program the particles came from.
_SETTINGS = {
    "C{n}": "all programs",
    "D{n}x": "RELION's and Xmipp's Dn",
    "D{n}y": "cryoSPARC's Dn",
    "Tz3": "RELION's T",
    "T222": "cryoSPARC's T",
    "Tz3r": "Scipion",
    "O": "all programs",
    "I1": "all programs; Scipion's I222",
    "I2": "all programs; RELION's I",
    "I3": "RELION, Xmipp; Scipion's In25",
    "I4": "RELION, Xmipp; Scipion's In25r",
    "I2n3": "Scipion",
    "I2n3r": "Scipion",
    "I2n5": "Scipion",
    "I2n5r": "Scipion",
}


class ChoiceWindow(CanvasWindow):
    """Hands `value()` to the form when the user accepts it."""

    def __init__(self, master: Any, title: str, size_inches: tuple[float, float], use: Callable[[Any], None]) -> None:
        super().__init__(master, title, size_inches)
        self._use = use
        self.add_button(self.bottom, "Cancel", self.destroy, "right")
        self.use_button = self.add_button(self.bottom, "Use this", self._accept, "right")

    def value(self) -> Any:
        raise NotImplementedError

    def _accept(self) -> None:
        self.redraw()  # the last keystroke may not have been checked yet
        if self.use_button["state"] != "disabled":
            self._use(self.value())
            self.destroy()


class SymmetryWindow(ChoiceWindow):
    def __init__(self, master: Any, symbol: str, source: str, use: Callable[[str], None], note: str) -> None:
        super().__init__(master, "Symmetry axes", (8, 5.2), use)
        self._source, self._note, self._fold = source, note, 3
        self.symbol = tk.StringVar(self, symbol or "I2")
        self.add_label(self.top, "Symmetry")
        tk.Entry(self.top, textvariable=self.symbol, width=10).pack(side="left")
        self.add_label(self.top, "Type a symbol, such as C7, or choose a setting below.")
        self.settings = tk.Listbox(self.side, width=34, exportselection=False, activestyle="none")
        self.settings.insert("end", *(f"{name.format(n='n')}:  {users}" for name, users in _SETTINGS.items()))
        self.settings.pack(fill="y", expand=True)
        self.settings.bind("<<ListboxSelect>>", self._chosen)
        self.symbol.trace_add("write", lambda *_: self.redraw_soon())
        self.redraw()

    def value(self) -> str:
        return self.symbol.get().strip()

    def draw(self) -> None:
        try:
            group = PointGroup.parse(symbol_for_source(self.value(), self._source))
        except InputError as error:
            self.figure.clear()
            self.caption.configure(text=str(error))
            self.use_button.configure(state="disabled")
            return
        self._fold = group.fold if group.family in "CD" else self._fold
        draw_symmetry_axes(group, self.figure)
        self.caption.configure(text=self._note)
        self.use_button.configure(state="normal")

    def _chosen(self, _event: object) -> None:
        for index in self.settings.curselection():
            self.symbol.set(list(_SETTINGS)[index].format(n=self._fold))


class MaskWindow(ChoiceWindow):
    def __init__(
        self,
        master: Any,
        image: np.ndarray,
        pixel_size_angstrom: float,
        radius_angstrom: float | None,
        use: Callable[[int], None],
    ) -> None:
        super().__init__(master, "Mask radius", (6.4, 5.4), use)
        self._image, self._pixel_angstrom = image, pixel_size_angstrom
        largest = int(len(image) * pixel_size_angstrom / 2)
        self.add_label(self.top, "Radius (Å)")
        self.radius = tk.Scale(self.top, from_=largest // 8, to=largest, orient="horizontal", background="white")
        self.radius.set(radius_angstrom or 0.9 * largest)
        self.radius.configure(command=lambda _: self.redraw_soon(), highlightthickness=0)
        self.radius.pack(side="left", fill="x", expand=True)
        self.caption.configure(
            text="The mean of the first particles, centred. Leave room outside the shell for what may be bound to it."
        )
        self.redraw()

    def value(self) -> int:
        return int(self.radius.get())

    def draw(self) -> None:
        draw_mask_preview(self._image, self._pixel_angstrom, self.value(), self.figure)
