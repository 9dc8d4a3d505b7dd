"""The window for a figure of a result."""

from __future__ import annotations

from tkinter import filedialog, messagebox
from typing import Any

from symstat.errors import InputError
from symstat.report import draw_figure, figure_caption, figure_title, save_figure
from symstat.results.folder import StoredResult
from symstat_plugin.viewers.canvas import CanvasWindow


class FigureWindow(CanvasWindow):
    def __init__(self, master: Any, result: StoredResult, name: str, run_name: str, **choices: Any) -> None:
        width, height = draw_figure(result, name, **choices).get_size_inches()
        super().__init__(master, f"{figure_title(name)} - {run_name}", (width, height))
        self.result, self.figure_name, self.run_name, self.choices = result, name, run_name, choices
        self.caption.configure(text=figure_caption(result, name))
        self.add_button(self.bottom, "Close", self.destroy, "right")
        self.add_button(self.bottom, "Save PDF...", lambda: self.export(".pdf"), "right")
        self.add_button(self.bottom, "Save PNG...", lambda: self.export(".png"), "right")
        self.add_controls()
        self.redraw()

    def add_controls(self) -> None:
        """For a figure with choices."""

    def draw(self) -> None:
        draw_figure(self.result, self.figure_name, self.figure, **self.choices)

    def export(self, suffix: str) -> None:
        path = filedialog.asksaveasfilename(
            parent=self,
            initialfile=self.figure_name + suffix,
            defaultextension=suffix,
            filetypes=[(suffix[1:].upper(), "*" + suffix)],
        )
        try:
            if path:
                save_figure(self.result, self.figure_name, path, **self.choices)
        except (InputError, OSError) as error:
            messagebox.showerror("Not saved", str(error), parent=self)
