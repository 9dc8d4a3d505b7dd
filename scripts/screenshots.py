"""Makes the pictures in docs/images. Needs Xvfb, Chromium, RELION and the benchmarks' inputs.

Usage: python scripts/screenshots.py WORK
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import time
import tkinter as tk
from pathlib import Path
from typing import Any

from PIL import Image, ImageGrab

ROOT = Path(__file__).resolve().parents[1]
IMAGES = ROOT / "docs" / "images"
PROJECT = "ruvb"
sys.path.insert(0, str(ROOT / "benchmarks"))


def c1_refinement(work: Path) -> Path:
    """The case of the README and the walk-through: RuvB on arbitrary axes, with a tenth of its poses lost."""
    from cases import Cases

    cases = Cases(argparse.Namespace(work=work, threads=1))
    clean = cases.complex("ruvb", "--box 112 --particles 4000 --pose-error 3 --seed 16000")
    return cases.spoiled(clean, "--lost 0.1 --tilt 50 --offset 6 --seed 16000", "c1") / "particles.star"


def finished_project(work: Path) -> None:
    from pyworkflow.project import Manager

    from symstat_plugin import demo, protocols

    if Manager().hasProject(PROJECT):
        return
    star = c1_refinement(work)
    project = demo.project_from_template(PROJECT, demo.TEMPLATES / "refine.json.template", particles=str(star))
    demo.finish_runs(project)
    source = min(project.getRuns(refresh=True), key=lambda run: run.getObjId())
    for kind in (protocols.SymstatProtAlignSymmetry, protocols.SymstatProtAsymmetricClasses):
        run = project.newProtocol(kind)
        run.inputParticles.set(source)
        run.inputParticles.setExtended("outputParticles")
        project.launchProtocol(run, wait=True)
        source = run


def grab(window: Any, name: str) -> None:
    window.lift()
    for _ in range(15):
        window.geometry("+0+0")  # Scipion moves a window after it has shown it
        window.update()
        time.sleep(0.1)
    x, y = window.winfo_rootx(), window.winfo_rooty()
    ImageGrab.grab((x, y, x + window.winfo_width(), y + window.winfo_height())).save(IMAGES / name, optimize=True)
    window.withdraw()


def windows() -> None:
    tk.Misc.mainloop = lambda widget: widget.update()  # Scipion's windows each wait in an event loop of their own
    from pwem import Domain
    from pyworkflow.gui.project import ProjectWindow  # isort: skip  (the form's import is circular otherwise)
    from pyworkflow.gui.form import FormWindow
    from pyworkflow.project import Manager
    from pyworkflow.viewer import DESKTOP_TKINTER

    from symstat.report import save_figure
    from symstat_plugin import protocols
    from symstat_plugin.viewers.figures import FigureWindow
    from symstat_plugin.viewers.gallery import GalleryWindow

    main = ProjectWindow(Manager().getProjectPath(PROJECT))
    main.show()
    main.root.geometry("1300x700")
    project = main.project
    _, explored, refined, _, classified = sorted(project.getRuns(), key=lambda run: run.getObjId())
    main.viewWidget._selection.append(refined.getObjId())
    main.viewWidget._updateSelection()
    grab(main.root, "scipion-project.png")

    for name, kind in (("import", protocols.SymstatProtImportParticles), ("form", type(explored))):
        form = FormWindow(kind.getClassLabel(), project.newProtocol(kind), None, main)
        form.show()
        grab(form.root, f"scipion-{name}.png")
    viewer = Domain.findViewers(explored, DESKTOP_TKINTER)[0](project=project, protocol=explored, parent=main)
    viewer.visualize(explored, windows=main)
    grab(viewer.formWindow.root, "scipion-explore.png")
    gallery = GalleryWindow(main.root, classified)
    gallery.select(set(gallery._listed()[:2]))
    grab(gallery, "scipion-gallery.png")
    grab(FigureWindow(main.root, refined.stored_result(), "resolution", refined.getRunName()), "scipion-resolution.png")
    save_figure(refined.stored_result(), "surfaces", IMAGES / "sharpened.png")
    shrunk(IMAGES / "sharpened.png")
    report(explored.result_folder())


def report(folder: Path) -> None:
    from browser import Browser

    with Browser() as browser:
        browser.open(folder / "report.html", 1000, 1200)
        time.sleep(3)
        (IMAGES / "report.png").write_bytes(browser.screenshot())


def virus_classes(work: Path) -> None:
    for command in (
        "simulate --sym I2 --particles 6000 --snr -3 --out virus",
        "classify virus/particles.star --sym I2 --clusters 3 --out classes",
        "figure classes gallery --out classes.png",
    ):
        subprocess.run([sys.executable, "-m", "symstat", *command.split(), "--overwrite"], cwd=work, check=True)
    shrunk(work / "classes.png")


def shrunk(figure: Path) -> None:
    """A figure is saved for print, which is more than a page of the manual needs."""
    with Image.open(figure) as picture:
        picture.thumbnail((1200, 1200))
        picture.convert("RGB").save(IMAGES / figure.name, optimize=True)


def main() -> None:
    work = Path(sys.argv[1]).resolve()
    if os.environ.get("SYMSTAT_SCREEN"):
        finished_project(work)
        return windows()
    from symstat_plugin.demo import private_settings, write_hosts

    write_hosts(work / "scipion")
    environment = {**os.environ, **private_settings(work / "scipion"), "SYMSTAT_SCREEN": "1"}
    command = ["xvfb-run", "-a", "-s", "-screen 0 1366x768x24", sys.executable, Path(__file__).resolve(), work]
    subprocess.run(command, env=environment, check=True)
    virus_classes(work)


if __name__ == "__main__":
    main()
