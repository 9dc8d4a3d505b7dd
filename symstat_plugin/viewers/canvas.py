"""A window around one matplotlib figure."""

from __future__ import annotations

import tkinter as tk
from typing import Any, Callable

from matplotlib.backends.backend_tkagg import FigureCanvasTkAgg
from matplotlib.figure import Figure

_DPI = 100
_REDRAW_DELAY_MS = 150


class CanvasWindow(tk.Toplevel):
    """`top` is a bar for controls, `side` a column for them, and `bottom` a bar for the closing buttons."""

    def __init__(self, master: Any, title: str, size_inches: tuple[float, float]) -> None:
        super().__init__(master, background="white")
        self.title(title)
        self.minsize(640, 420)
        self.top, self.bottom, self.side = (tk.Frame(self, background="white") for _ in range(3))
        self.caption = tk.Label(self, background="white", justify="left", anchor="w", width=1)
        self.top.pack(fill="x", padx=8, pady=4)
        self.bottom.pack(side="bottom", fill="x", padx=8, pady=6)
        self.caption.pack(side="bottom", fill="x", padx=8)
        self.side.pack(side="left", fill="y", padx=4)
        height = min(size_inches[1], (self.winfo_screenheight() - 220) / _DPI)
        if height < 0.8 * size_inches[1]:  # on a low screen, the width has to make up for it
            size_inches = (max(min(1.3 * size_inches[0], (self.winfo_screenwidth() - 60) / _DPI), 6), height)
        self.figure = Figure((size_inches[0], height), dpi=_DPI)
        self.canvas = FigureCanvasTkAgg(self.figure, self)
        self.canvas.get_tk_widget().pack(fill="both", expand=True)
        self.caption.configure(wraplength=size_inches[0] * _DPI - 20)
        self.caption.bind("<Configure>", lambda event: self.caption.configure(wraplength=event.width - 4))
        self.bind("<Escape>", lambda _: self.destroy())
        self._pending: str | None = None
        self._drawn_size = (0.0, 0.0)
        self.canvas.mpl_connect("resize_event", self._resized)

    def draw(self) -> None:
        """Fills `figure`."""
        raise NotImplementedError

    def redraw(self) -> None:
        self._cancel_pending()
        self._drawn_size = tuple(self.figure.get_size_inches())
        self.draw()
        self.canvas.draw_idle()

    def redraw_soon(self) -> None:
        """For a stream of events, of which only the last matters."""
        self._cancel_pending()
        self._pending = self.after(_REDRAW_DELAY_MS, self.redraw)

    def add_button(self, bar: tk.Frame, text: str, action: Callable[[], object], side: Any = "left") -> tk.Button:
        button = tk.Button(bar, text=text, command=action)
        button.pack(side=side, padx=3)
        return button

    def add_label(self, bar: tk.Frame, text: str = "") -> tk.Label:
        label = tk.Label(bar, text=text, background="white")
        label.pack(side="left", padx=3)
        return label

    def destroy(self) -> None:
        self._cancel_pending()
        super().destroy()

    def _resized(self, _event: object) -> None:
        # The figures place their margins in inches, for the size that they are drawn at.
        if tuple(self.figure.get_size_inches()) != self._drawn_size:
            self.redraw_soon()

    def _cancel_pending(self) -> None:
        if self._pending is not None:
            self.after_cancel(self._pending)
        self._pending = None
