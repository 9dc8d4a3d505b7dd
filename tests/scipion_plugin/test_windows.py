"""Every form, wizard and viewer, opened on a display of the tests' own."""

import tkinter as tk

import pytest
import pyworkflow.gui.project  # noqa: F401  (before the form, whose import is circular otherwise)
from pwem import Domain
from pyworkflow.gui import Window
from pyworkflow.gui.form import FormWindow
from pyworkflow.viewer import DESKTOP_TKINTER
from scipion_plugin.projects import column, new_run, wait_for

from symstat.report import CLASSES_PER_PAGE, figure_names, gallery_classes
from symstat_plugin import protocols
from symstat_plugin.viewers import figures, results
from symstat_plugin.viewers.canvas import CanvasWindow


@pytest.fixture(scope="module")
def main_window(display):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DISPLAY", display)
        # Scipion's windows each wait in an event loop of their own.
        patch.setattr(tk.Misc, "mainloop", lambda widget: widget.update())
        window = Window("tests")
        yield window
        window.root.master.destroy()


@pytest.fixture
def screen(main_window, project, in_project, monkeypatch):
    """Closes what a test opened, and fails it for an error that Tk would only print."""
    errors = []
    monkeypatch.setattr(tk.Tk, "report_callback_exception", lambda _, *error: errors.append(error))
    main_window.project = project
    yield main_window
    main_window.root.update()
    for child in main_window.root.winfo_children():
        child.destroy()
    assert errors == []


def newest_window(parent):
    parent.update()
    window = [child for child in parent.winfo_children() if isinstance(child, CanvasWindow)][-1]
    assert window.winfo_viewable()
    return window


def open_viewer(screen, run):
    viewer = Domain.findViewers(run, DESKTOP_TKINTER)[0](project=run.getProject(), protocol=run, parent=screen)
    viewer.visualize(run, windows=screen)
    return viewer


def press(viewer, name):
    viewer.formWindow.widgetDict[name]._visualizeVar()


def open_figure(viewer, name):
    press(viewer, name)
    return newest_window(viewer.formWindow.root)


def click_class(window, number):
    box = next(axes for axes in window.figure.axes if axes.get_gid() == f"class-{number}").get_window_extent()
    widget = window.canvas.get_tk_widget()
    place = {"x": int((box.x0 + box.x1) / 2), "y": widget.winfo_height() - int((box.y0 + box.y1) / 2)}
    widget.event_generate("<Button-1>", **place)
    widget.event_generate("<ButtonRelease-1>", **place)
    window.update()


@pytest.mark.parametrize(
    "name", ["described", "clustered", "classified", "located", "relaxed", "with_states", "aligned", "refined"]
)
def test_each_viewer_shows_each_figure(screen, request, name):
    run = request.getfixturevalue(name)
    viewer = open_viewer(screen, run)
    assert run.summary()[0].startswith(viewer.getParam("answer").label.get().splitlines()[0])
    for figure in figure_names(run.stored_result()):
        window = open_figure(viewer, figure)
        assert window.figure_name == figure and window.figure.axes and window.caption["text"]
        window.destroy()


def test_the_gallery_pages_filters_and_makes_a_subset(screen, classified, project):
    result = classified.stored_result()
    window, ranked = open_figure(open_viewer(screen, classified), "gallery"), gallery_classes(result)

    def shown():
        window.update()
        return [int(axes.get_gid()[6:]) for axes in window.figure.axes]

    assert shown() == ranked[:CLASSES_PER_PAGE] and window.subset_button["state"] == "disabled"
    for number in (ranked[0], ranked[3], ranked[0]):
        click_class(window, number)
    window.next_button.invoke()
    assert shown() == ranked[CLASSES_PER_PAGE : 2 * CLASSES_PER_PAGE]
    click_class(window, ranked[CLASSES_PER_PAGE])
    window.cluster_box.set("4")
    window.cluster_box.event_generate("<<ComboboxSelected>>")
    assert shown() == gallery_classes(result, 4) and window.next_button["state"] == "disabled"
    chosen = [ranked[3], ranked[CLASSES_PER_PAGE]]
    window.rounds_button.invoke()
    assert newest_window(window).choices == {"classes": chosen}
    window.cluster_button.invoke()
    together = newest_window(window)
    assert together.choices == {"cluster": 4}
    together.cluster_box.set("1")
    together.cluster_box.event_generate("<<ComboboxSelected>>")
    together.update()
    gids = [axes.get_gid() for axes in together.figure.axes]
    assert gids == ["symmetric", *(f"class-{number}" for number in gallery_classes(result, 1))]

    window.subset_button.invoke()
    subset = max(project.getRuns(refresh=True), key=lambda run: run.getObjId())
    wait_for(subset)
    numbers = column(classified.outputParticles, "_classId")
    assert sorted(column(subset.outputParticles, "_classId")) == sorted(n for n in numbers if n in chosen)
    assert subset.outputParticles.hasAlignmentProj() and subset.getRunName() == "particles of 2 classes"
    assert "selected 2 items" in " ".join(subset.summary()).replace("*", "")

    window.select(set())
    window.boxed_button.invoke()
    boxed = {entry["number"] for entry in result.summary["classes"] if entry["cluster"] == 4 and entry["highlights"]}
    assert window.selected == boxed


@pytest.mark.parametrize(("suffix", "start"), [(".png", b"\x89PNG"), (".pdf", b"%PDF")])
def test_a_figure_is_exported(screen, located, tmp_path, monkeypatch, suffix, start):
    monkeypatch.setattr(figures.filedialog, "asksaveasfilename", lambda **asked: str(tmp_path / asked["initialfile"]))
    open_figure(open_viewer(screen, located), "fsc").export(suffix)
    assert (tmp_path / f"fsc{suffix}").read_bytes().startswith(start)


def test_other_programs_get_the_right_files_and_are_offered_only_if_present(screen, located, tmp_path, monkeypatch):
    opened = []
    monkeypatch.setattr(results.webbrowser, "open", lambda address: opened.append(address) or True)
    monkeypatch.setattr(results.MDView, "show", lambda view: opened.append(view._emSet))
    monkeypatch.setattr(results.ChimeraView, "show", lambda view: opened.append(view._cmd))
    monkeypatch.setattr(results.Chimera, "_program", str(tmp_path / "ChimeraX"))
    monkeypatch.setattr(located.getProject(), "port", 0, raising=False)
    assert "chimerax" not in open_viewer(screen, located).formWindow.widgetDict
    (tmp_path / "ChimeraX").touch()
    viewer = open_viewer(screen, located)
    for name in ("report", "table", "chimerax"):
        press(viewer, name)
    assert opened[0] == (located.result_folder() / "report.html").resolve().as_uri()
    assert opened[1] is located.outputParticles
    visible, order, _ = results.MDView(located.outputParticles).getVisibleAndOrderLabels()
    ours = [name for name, _ in located.outputParticles.getFirstItem().getAttributes() if name.startswith("_symstat")]
    assert len(ours) >= 3 and all(visible.split().count(name) == order.split().count(name) == 1 for name in ours)
    assert "_ctfModel._defocusU" in visible
    assert str(located.result_folder() / "view.cxc") in opened[2] and (located.result_folder() / "view.cxc").exists()


def test_the_viewer_opens_the_unfit_particles_and_the_conformations(screen, explored_c1, with_states, monkeypatch):
    opened = []
    monkeypatch.setattr(results.MDView, "show", lambda view: opened.append(view._emSet))
    monkeypatch.setattr(explored_c1.getProject(), "port", 0, raising=False)
    viewer = open_viewer(screen, explored_c1)
    for name in ("outputUnfit", "outputConformations"):
        press(viewer, name)
        assert opened.pop() is getattr(explored_c1, name)
    assert "outputConformations" not in open_viewer(screen, with_states).formWindow.widgetDict


def test_missing_libraries_of_scipions_viewer_are_named(screen, located, monkeypatch):
    monkeypatch.setattr(results, "find_library", lambda name: name != "xcb-icccm")
    monkeypatch.delenv("QT_QPA_PLATFORM", raising=False)
    (message,) = open_viewer(screen, located)._show("table")
    assert message.getMessage().endswith("apt install libxcb-icccm4")


def test_the_viewer_of_an_unfinished_run_says_so(screen, project):
    viewer = open_viewer(screen, new_run(project, protocols.SymstatProtLocateFeatures))
    assert "not finished" in viewer.getParam("answer").label.get()


def open_form(screen, run, after=None):
    form = FormWindow("form", run, lambda *_, **__: "", screen, previousProt=after)
    form.show()
    return form


@pytest.mark.parametrize("name", protocols.__all__)
def test_a_new_form_fills_in_no_hidden_input(screen, project, located, name):
    run = new_run(project, getattr(protocols, name))
    form = open_form(screen, run, after=located)
    assert form.root.winfo_viewable()
    assert [key for key, _ in run.iterInputAttributes()] == ["inputParticles"] * hasattr(run, "inputParticles")
    assert ("symmetryGroup" in form.wizards) == hasattr(run, "symmetryGroup")


def test_the_wizards_fill_in_the_form(screen, project, imported):
    source = (imported, "outputParticles")
    run = new_run(project, protocols.SymstatProtAsymmetricClasses, inputParticles=source, symmetryGroup="D7")
    form = open_form(screen, run)
    form.widgetDict["symmetryGroup"]._showWizard()
    window = newest_window(form.root)
    window.symbol.set("nonsense")
    window.use_button.invoke()
    assert "Unknown symmetry" in window.caption["text"] and run.symmetryGroup.get() == "D7"
    window.settings.selection_set(2)
    window.settings.event_generate("<<ListboxSelect>>")
    window.redraw()
    window.use_button.invoke()
    assert run.symmetryGroup.get() == "D7y"

    form.widgetDict["maskRadius"]._showWizard()
    window = newest_window(form.root)
    image = window._image
    assert image.shape == (48, 48) and image[14:34, 14:34].std() > 3 * image[:6].std()
    window.radius.set(150)
    window.use_button.invoke()
    assert run.maskRadius.get() == 150
