"""The forms that list what there is to see of a run."""

from __future__ import annotations

import importlib.util
import os
import shutil
import tempfile
import webbrowser
from ctypes.util import find_library
from functools import partial
from pathlib import Path
from typing import Any, Callable, ClassVar

from pwem.objects import EMSet, SetOfFSCs, Volume
from pwem.viewers import Chimera, ChimeraView, DataViewer
from pwem.viewers.mdviewer.viewer import MDView
from pyworkflow.protocol import params
from pyworkflow.viewer import DESKTOP_TKINTER, ProtocolViewer

from symstat.errors import InputError
from symstat.report.axes_words import axes_lines
from symstat.report.set_words import set_lines
from symstat.report.verdict import verdict
from symstat.report.words import frame_moved, only_aligned
from symstat.results.chimerax import SCRIPT
from symstat.results.folder import REPORT
from symstat_plugin.protocols import (
    SymstatProtAlignSymmetry,
    SymstatProtAsymmetricClasses,
    SymstatProtClusterOrientations,
    SymstatProtExploreAsymmetry,
    SymstatProtLocateFeatures,
    SymstatProtOrientationStatistics,
    SymstatProtRefineMap,
    SymstatProtRelaxSymmetry,
    SymstatProtSubunitStates,
)
from symstat_plugin.protocols.wording import with_output_names
from symstat_plugin.viewers.columns import show_particle_columns

_MOST_ANSWER_LINES = 3
_REPORT_HELP = "One page that can be sent to others. The map on it can be turned, and needs no ChimeraX."
_UNFIT_HELP = "Junk, other proteins and wrong poses. They had no part in the result, and are in no other output."
_CONFORMATIONS_HELP = "Each with its map and its particles. The shares are among the particles that fit."
_QT_LIBRARIES = {"xcb-icccm": 4, "xcb-keysyms": 1, "xcb-xinerama": 0}  # without them, the viewer ends in silence


class ResultViewer(ProtocolViewer):
    _environments: ClassVar[list[str]] = [DESKTOP_TKINTER]

    def _defineParams(self, form: Any) -> None:
        # Here and not above, so that matplotlib's figures load when a viewer opens and not with every run.
        from symstat.report import figure_caption, figure_names, figure_title

        self._actions: dict[str, Callable[[], list[Any]]] = {}
        form.addSection(label="Results")
        result = self.protocol.stored_result() if self.protocol.isFinished() else None
        if result is None:
            form.addParam("answer", params.LabelParam, label="This run has not finished, so there is nothing to show.")
            return
        form.addParam("answer", params.LabelParam, label=self._answer(result.summary), important=True)
        self._offer(form, "report", "Report with the 3D view, in the web browser", self._report, _REPORT_HELP)
        figures = form.addGroup("Figures")
        for name in figure_names(result):
            self._offer(
                figures,
                name.replace("-", "_"),
                figure_title(name),
                partial(self._figure, name),
                figure_caption(result, name),
            )
        outputs = form.addGroup("Outputs")
        self._offer_corrections(outputs, result.summary)
        self._offer_outputs(outputs)

    def _answer(self, summary: dict[str, Any]) -> str:
        """Without the corrections to the input, which have lines of their own below. Scipion wraps the text."""
        corrections = [*set_lines(summary), *axes_lines(summary)]
        lines = [line for line in verdict(summary).splitlines() if line not in corrections]
        shown = "\n".join(lines if len(lines) <= _MOST_ANSWER_LINES else lines[:1])
        return self.protocol.in_form_words(with_output_names(shown) if "unfit_count" in summary else shown)

    def _offer_corrections(self, group: Any, summary: dict[str, Any]) -> None:
        if frame_moved(summary) and not only_aligned(summary):
            move = f"turned by {summary['tilt_degrees']:.1f}° and shifted by {summary['offset_angstrom']:.1f} Å"
            label = f"On the axes of {summary['symmetry']}: {move}"
            group.addParam("frame", params.LabelParam, label=label, help=" ".join(axes_lines(summary)))
        if hasattr(self.protocol, "outputUnfit"):
            label = f"Unfit particles: {summary['unfit_count']:,} ({summary['unfit_share']:.0%})"
            self._offer(group, "outputUnfit", label, partial(self._open_set, "outputUnfit"), _UNFIT_HELP)
        if hasattr(self.protocol, "outputConformations"):
            label = "Symmetric conformations: " + ", ".join(f"{own['share']:.0%}" for own in summary["conformations"])
            show = partial(self._open_set, "outputConformations")
            self._offer(group, "outputConformations", label, show, _CONFORMATIONS_HELP)

    def _offer_outputs(self, group: Any) -> None:
        outputs = dict(self.protocol.iterOutputAttributes())
        self._set_names = [name for name, item in outputs.items() if isinstance(item, EMSet)]
        self._set_names = [name for name in self._set_names if not isinstance(outputs[name], SetOfFSCs)]
        group.addParam(
            "table",
            params.EnumParam,
            choices=self._set_names,
            default=0,
            label="In Scipion's viewer",
            help="The set as a table and a gallery, which can be sorted by any column and made into subsets.",
        )
        self._actions["table"] = self._table
        maps = [item for item in outputs.values() if isinstance(item, Volume)]
        if maps and os.path.isfile(Chimera.getProgram() or ""):
            script = self.protocol.result_folder() / SCRIPT
            files = str(script) if script.exists() else [volume.getFileName() for volume in maps]
            self._offer(group, "chimerax", "Maps in ChimeraX", lambda: [ChimeraView(files)], "All maps, in one frame.")
        if maps and importlib.util.find_spec("xmipp3") and shutil.which("java"):
            self._offer(group, "xmipp", "Map in Xmipp's viewer", partial(self._in_xmipp, maps[0]), "Slice by slice.")

    def _offer(self, group: Any, name: str, label: str, action: Callable[[], list[Any]], help: str) -> None:
        group.addParam(name, params.LabelParam, label=label, help=help)
        self._actions[name] = action

    def _getVisualizeDict(self) -> dict[str, Callable[..., list[Any]]]:
        return dict.fromkeys(self._actions, self._show)

    def _show(self, name: str) -> list[Any]:
        try:
            return self._actions[name]()
        except InputError as error:
            return [self.errorMessage(str(error), "Cannot show this")]

    def _figure(self, name: str) -> list[Any]:
        from symstat_plugin.viewers.figures import FigureWindow
        from symstat_plugin.viewers.gallery import ClusterWindow, GalleryWindow

        if name == "gallery":
            GalleryWindow(self.getTkRoot(), self.protocol)
        elif name == "cluster":
            ClusterWindow(self.getTkRoot(), self.protocol.stored_result(), self.protocol.getRunName())
        else:
            FigureWindow(self.getTkRoot(), self.protocol.stored_result(), name, self.protocol.getRunName())
        return []

    def _report(self) -> list[Any]:
        path, result = (self.protocol.result_folder() / REPORT).resolve(), self.protocol.stored_result()
        if SCRIPT not in result.summary["files"]:  # stored by an earlier version, whose page has no 3D view
            from symstat.report.page import render_page

            with tempfile.NamedTemporaryFile(prefix="symstat-report-", suffix=".html", delete=False) as page:
                page.write(render_page(result))
            path = Path(page.name)
        if webbrowser.open(path.as_uri()):
            return []
        return [self.infoMessage(f"No web browser was found. Open this file in one:\n{path}", "Report")]

    def _table(self) -> list[Any]:
        return self._open_set(self._set_names[self.table.get()])

    def _open_set(self, output: str) -> list[Any]:
        missing = [f"lib{name}{version}" for name, version in _QT_LIBRARIES.items() if not find_library(name)]
        if missing and os.environ.get("QT_QPA_PLATFORM", "xcb") == "xcb":
            raise InputError(
                f"Scipion's viewer cannot open without these system libraries: {', '.join(missing)}. On Debian or "
                f"Ubuntu, run: sudo apt install {' '.join(missing)}"
            )
        show_particle_columns()  # a plugin that loaded later may have replaced the list
        return [MDView(getattr(self.protocol, output), self.protocol, self.getProject().port)]

    def _in_xmipp(self, volume: Volume) -> list[Any]:
        return DataViewer(project=self.getProject(), protocol=self.protocol)._visualize(volume)


class SymstatOrientationsViewer(ResultViewer):
    """Viewing directions on the sphere and in one asymmetric unit, and their spread."""

    _label = "orientations"
    _targets: ClassVar[list[type]] = [SymstatProtClusterOrientations, SymstatProtOrientationStatistics]


class SymstatAlignViewer(ResultViewer):
    """The point group that was found, how well each candidate holds, and the map on the standard axes."""

    _label = "symmetry axes"
    _targets: ClassVar[list[type]] = [SymstatProtAlignSymmetry]


class SymstatClassesViewer(ResultViewer):
    """Class averages ordered by evidence, with the feature boxed."""

    _label = "asymmetric classes"
    _targets: ClassVar[list[type]] = [SymstatProtAsymmetricClasses]


class SymstatLocateViewer(ResultViewer):
    """The verdict, the sites, the maps, and the confidence in each particle's pose."""

    _label = "located features"
    _targets: ClassVar[list[type]] = [SymstatProtLocateFeatures]


class SymstatRelaxViewer(ResultViewer):
    """The verdict, the true symmetry, the maps, and the confidence in each particle's pose."""

    _label = "relaxed symmetry"
    _targets: ClassVar[list[type]] = [SymstatProtRelaxSymmetry]


class SymstatSubunitsViewer(ResultViewer):
    """The verdict, the states' maps, their counts and arrangements, and the confidence in each subunit's state."""

    _label = "subunit states"
    _targets: ClassVar[list[type]] = [SymstatProtSubunitStates]


class SymstatExploreViewer(ResultViewer):
    """The kind of asymmetry, and all that the viewer for that kind shows."""

    _label = "explored asymmetry"
    _targets: ClassVar[list[type]] = [SymstatProtExploreAsymmetry]


class SymstatRefineViewer(ResultViewer):
    """The resolution, the FSC curves, and the sharpened map with its local resolution."""

    _label = "refined map"
    _targets: ClassVar[list[type]] = [SymstatProtRefineMap]
