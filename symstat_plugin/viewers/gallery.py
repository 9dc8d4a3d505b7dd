"""The gallery of class averages, with paging, a cluster filter and a selection that becomes a particle subset."""

from __future__ import annotations

import os
import shutil
import sqlite3
import tempfile
from contextlib import closing
from tkinter import ttk
from typing import Any, Iterable

from matplotlib.patches import Rectangle
from pwem.objects import SetOfClasses2D
from pwem.protocols import ProtUserSubSet

from symstat.report import CLASSES_PER_PAGE, figure_names, gallery_classes
from symstat.report.ranking import clusters_by_evidence
from symstat.results.folder import StoredResult
from symstat_plugin.viewers.figures import FigureWindow

_ALL = "all"
_GID_PREFIX = "class-"
_SELECTION_COLOUR = "#0072b2"
_MOST_ROUNDS_ROWS = 6


def launch_subset(protocol: Any, class_numbers: Iterable[int]) -> ProtUserSubSet:
    """Starts Scipion's own subset run on these classes, as its viewers do."""
    project, numbers = protocol.getProject(), sorted(class_numbers)
    # The run counts the enabled classes of this copy. From a list of numbers, it would count all as selected.
    handle, path = tempfile.mkstemp(".sqlite", "selection_", project.getLogPath())
    os.close(handle)
    shutil.copyfile(os.path.join(project.path, protocol.outputClasses.getFileName()), path)
    with closing(sqlite3.connect(path)) as selection, selection:
        selection.execute("UPDATE Objects SET enabled = 0")
        selection.executemany("UPDATE Objects SET enabled = 1 WHERE id = ?", [(number,) for number in numbers])
    subset = project.newProtocol(
        ProtUserSubSet,
        sqliteFile=os.path.relpath(path, project.path) + ",",
        outputClassName="SetOfParticles",
    )
    subset.setObjLabel(f"particles of {len(numbers)} class{'es' * (len(numbers) > 1)}")
    subset.inputObject.set(protocol)
    subset.inputObject.setExtended("outputClasses")
    project.launchProtocol(subset)
    return subset


class ClusterWindow(FigureWindow):
    """The classes of one orientation cluster, beside its symmetric view."""

    def __init__(self, master: Any, result: StoredResult, run_name: str, cluster: int | None = None) -> None:
        super().__init__(master, result, "cluster", run_name, cluster=cluster or clusters_by_evidence(result)[0])

    def add_controls(self) -> None:
        self.add_label(self.top, "Cluster")
        numbers = [*map(str, sorted(clusters_by_evidence(self.result)))]
        self.cluster_box = ttk.Combobox(self.top, state="readonly", width=5, values=numbers)
        self.cluster_box.set(self.choices["cluster"])
        self.cluster_box.pack(side="left")
        self.cluster_box.bind("<<ComboboxSelected>>", self._chosen)

    def _chosen(self, _event: Any) -> None:
        self.choices["cluster"] = int(self.cluster_box.get())
        self.redraw()


class GalleryWindow(FigureWindow):
    def __init__(self, master: Any, protocol: Any) -> None:
        self.protocol_run = protocol  # Tk has a method named protocol
        self.selected: set[int] = set()
        result = protocol.stored_result()
        self._entries = {entry["number"]: entry for entry in result.summary["classes"]}
        self._frames: dict[int, Rectangle] = {}
        super().__init__(master, result, "gallery", protocol.getRunName(), page=0, cluster=None)

    def add_controls(self) -> None:
        self.previous_button = self.add_button(self.top, "< Previous", lambda: self.turn(-1))
        self.page_box = ttk.Combobox(self.top, state="readonly", width=14)
        self.page_box.pack(side="left", padx=3)
        self.page_box.bind("<<ComboboxSelected>>", lambda _: self.turn(self.page_box.current() - self.choices["page"]))
        self.next_button = self.add_button(self.top, "Next >", lambda: self.turn(1))
        for key, step in (("<Left>", -1), ("<Prior>", -1), ("<Right>", 1), ("<Next>", 1)):
            self.bind(key, lambda _, step=step: self.turn(step))  # type: ignore[misc]
        clusters = sorted({entry["cluster"] for entry in self._entries.values() if "cluster" in entry})
        if clusters:
            self.add_label(self.top, "   Cluster")
            self.cluster_box = ttk.Combobox(self.top, state="readonly", width=5, values=[_ALL, *map(str, clusters)])
            self.cluster_box.set(_ALL)
            self.cluster_box.pack(side="left")
            self.cluster_box.bind("<<ComboboxSelected>>", lambda _: self._filter(self.cluster_box.get()))
            self.boxed_button = self.add_button(self.top, "Select all boxed", self._select_boxed, "right")
        self.add_button(self.top, "Select none", lambda: self.select(set()), "right")
        self.subset_button = self.add_button(self.bottom, "Make particle subset", self._make_subset)
        if "rounds" in figure_names(self.result):
            self.rounds_button = self.add_button(self.bottom, "Round by round", self._show_rounds)
        if clusters:
            self.cluster_button = self.add_button(self.bottom, "Whole cluster", self._show_cluster)
        self.status = self.add_label(self.bottom)
        self.canvas.mpl_connect("button_press_event", self._clicked)

    def draw(self) -> None:
        super().draw()
        page, pages = self.choices["page"], self._page_count()
        self.page_box.configure(values=[f"page {number} of {pages}" for number in range(1, pages + 1)])
        self.page_box.current(page)
        self.previous_button.configure(state="normal" if page else "disabled")
        self.next_button.configure(state="normal" if page + 1 < pages else "disabled")
        self._frames = {}
        for axes in self.figure.axes:
            if (number := _class_of(axes)) is not None:
                frame = self._frames[number] = Rectangle((-0.005, -0.02), 1.01, 1.04, transform=axes.transAxes)
                frame.set(fill=False, edgecolor=_SELECTION_COLOUR, linewidth=4, clip_on=False)
                axes.add_artist(frame)
        self.select(self.selected)

    def turn(self, pages: int) -> None:
        if pages and 0 <= self.choices["page"] + pages < self._page_count():
            self.choices["page"] += pages
            self.redraw()

    def select(self, numbers: set[int]) -> None:
        self.selected = numbers
        for number, frame in self._frames.items():
            frame.set_visible(number in numbers)
        particles = sum(self._entries[number]["size"] for number in numbers)
        counted = f"{len(numbers)} class{'es' * (len(numbers) > 1)} selected, {particles:,} particles"
        self.status.configure(text=counted if numbers else "Click a class to select it.")
        has_members = isinstance(getattr(self.protocol_run, "outputClasses", None), SetOfClasses2D)
        self.subset_button.configure(state="normal" if numbers and has_members else "disabled")
        self.canvas.draw_idle()

    def _listed(self) -> list[int]:
        return gallery_classes(self.result, self.choices["cluster"])

    def _page_count(self) -> int:
        return -(-len(self._listed()) // CLASSES_PER_PAGE)

    def _filter(self, choice: str) -> None:
        self.choices.update(page=0, cluster=None if choice == _ALL else int(choice))
        self.redraw()

    def _clicked(self, event: Any) -> None:
        if (number := _class_of(event.inaxes)) is not None:
            self.select(self.selected ^ {number})

    def _select_boxed(self) -> None:
        self.select(self.selected | {number for number in self._listed() if self._entries[number]["highlights"]})

    def _show_rounds(self) -> None:
        """Of the selected classes, or else of the first on this page."""
        numbers = [number for number in gallery_classes(self.result) if number in self.selected] or list(self._frames)
        FigureWindow(self, self.result, "rounds", self.run_name, classes=numbers[:_MOST_ROUNDS_ROWS])

    def _show_cluster(self) -> None:
        ClusterWindow(self, self.result, self.run_name, self.choices["cluster"])

    def _make_subset(self) -> None:
        if self.protocol_run.getProject().openedAsReadOnly():
            self.status.configure(text="The project is read-only, so no subset can be made.")
            return
        subset = launch_subset(self.protocol_run, self.selected)
        self.subset_button.configure(state="disabled")
        self.status.configure(text=f'Started "{subset.getRunName()}" in the project.')


def _class_of(axes: Any) -> int | None:
    gid = (axes and axes.get_gid()) or ""
    return int(gid[len(_GID_PREFIX) :]) if gid.startswith(_GID_PREFIX) else None
