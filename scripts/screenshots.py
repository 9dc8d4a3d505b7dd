"""Makes the pictures in docs/images from the demo project. Needs Xvfb and Chromium.

Usage: python scripts/screenshots.py WORK
"""

from __future__ import annotations

import os
import subprocess
import sys
import time
import tkinter as tk
from pathlib import Path
from typing import Any

from PIL import ImageGrab

ROOT = Path(__file__).resolve().parents[1]
IMAGES = ROOT / "docs" / "images"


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
    from symstat_plugin import demo, protocols
    from symstat_plugin.viewers.gallery import GalleryWindow

    main = ProjectWindow(Manager().getProjectPath(demo.PROJECT))
    main.show()
    main.root.geometry("1300x700")
    project = main.project
    _, classified, located = sorted(project.getRuns(), key=lambda run: run.getObjId())[:3]
    main.viewWidget._selection.append(located.getObjId())
    main.viewWidget._updateSelection()
    grab(main.root, "scipion-project.png")

    form = FormWindow("explore asymmetry", project.newProtocol(protocols.SymstatProtExploreAsymmetry), None, main)
    form.show()
    grab(form.root, "scipion-form.png")
    viewer = Domain.findViewers(located, DESKTOP_TKINTER)[0](project=project, protocol=located, parent=main)
    viewer.visualize(located, windows=main)
    grab(viewer.formWindow.root, "scipion-locate.png")
    gallery = GalleryWindow(main.root, classified)
    gallery.select(set(gallery._listed()[:2]))
    grab(gallery, "scipion-gallery.png")
    save_figure(classified.stored_result(), "gallery", IMAGES / "classes.png")

    sys.path.insert(0, str(ROOT / "benchmarks"))
    from browser import Browser

    with Browser() as browser:
        browser.open(located.result_folder() / "report.html", 1000, 1040)
        time.sleep(3)
        box = browser.value("turnable.getBoundingClientRect().toJSON()")
        clip = {"x": box["x"] + box["width"] / 2 - 280, "y": box["y"], "width": 560, "height": box["height"]}
        (IMAGES / "view.png").write_bytes(browser.screenshot(**clip))


def main() -> None:
    if os.environ.get("SYMSTAT_SCREEN"):
        return windows()
    from symstat_plugin.demo import private_settings

    home = Path(sys.argv[1]).resolve()
    subprocess.run([sys.executable, "-m", "symstat_plugin.demo", "--home", home, "--no-gui"], check=True)
    environment = {**os.environ, **private_settings(home), "SYMSTAT_SCREEN": "1"}
    command = ["xvfb-run", "-a", "-s", "-screen 0 1366x768x24", sys.executable, __file__]
    subprocess.run(command, env=environment, check=True)


if __name__ == "__main__":
    main()
