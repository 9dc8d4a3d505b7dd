"""`python -m symstat_plugin.demo`: run the demo template in a private Scipion home, and open the project."""

from __future__ import annotations

import argparse
import importlib.util
import os
import sys
from pathlib import Path
from typing import Any

PROJECT = "symstat-demo"
TEMPLATES = Path(__file__).parent / "templates"
_DONE = "symstat-demo-finished"
_HOSTS = "[localhost]\nPARALLEL_COMMAND = mpirun -np %_(JOB_NODES)d %_(COMMAND)s\n"


def private_settings(home: Path) -> dict[str, str]:
    """Variables that keep Scipion within `home` and off the network."""
    return {
        "SCIPION_HOME": str(home),
        "SCIPION_USER_DATA": str(home / "data"),
        "SCIPION_HOSTS": str(home / "config" / "hosts.conf"),
        "SCIPION_LOCAL_CONFIG": str(home / "config" / "scipion.conf"),
        "SCIPION_DOMAIN": "pwem",
        "SCIPION_PYTHON": sys.executable,
        "SCIPION_NOTIFY": "False",
        "SCIPION_TEST_NOSYNC": "True",
    }


def write_hosts(home: Path) -> None:
    """Scipion runs nothing without a file of hosts. One that is there stays."""
    hosts = Path(private_settings(home)["SCIPION_HOSTS"])
    hosts.parent.mkdir(parents=True, exist_ok=True)
    if not hosts.exists():
        hosts.write_text(_HOSTS)


def project_from_template(name: str, template_file: Path, **fields: str) -> Any:
    """A new project with the template's runs saved but not started."""
    from pyworkflow.project import Manager

    from symstat_plugin.threaded_template import ThreadedTemplate

    template = ThreadedTemplate("symstat", str(template_file))
    template.replaceEnvVariables()
    template.parseContent()
    for alias, value in fields.items():
        template.setParamValue(alias, value)
    template._replaceFields()
    project = Manager().createProject(name)
    os.chdir(project.path)
    project.loadProtocols(jsonStr="".join(template.getContent()))
    return project


def finish_runs(project: Any, count: int | None = None) -> None:
    """Runs what is not finished of the first `count` runs, one after the other. Scipion's scheduler would wait half a
    minute between them."""
    for number in sorted(run.getObjId() for run in project.getRuns())[:count]:
        run = project.getProtocol(number)
        if not run.isFinished():
            print(f"Running {run.getRunName()} ...", flush=True)
            project.launchProtocol(run, wait=True, force=True)
        if not run.isFinished():
            sys.exit(f"{run.getRunName()} failed: {run.getErrorMessage()}\nSee {os.path.abspath(run.getStdoutLog())}.")
        print(f"{run.getRunName()}: {run.summary()[0]}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m symstat_plugin.demo", description=__doc__)
    parser.add_argument("--home", default="scipion-demo", metavar="DIR", help="Scipion home (default: %(default)s)")
    parser.add_argument("--no-gui", action="store_true", help="only run the project")
    arguments = parser.parse_args()
    home = Path(arguments.home).resolve()
    settings = private_settings(home)
    if any(os.environ.get(name) != value for name, value in settings.items()):
        try:
            write_hosts(home)
        except OSError as error:
            parser.error(f"cannot write in {home}: {error.strerror}. Name another folder with --home.")
        # Scipion read its settings when this package was imported, so start again with the new ones.
        os.execve(
            sys.executable, [sys.executable, "-m", "symstat_plugin.demo", *sys.argv[1:]], {**os.environ, **settings}
        )

    from pyworkflow.project import Manager

    project = Manager().loadProject(PROJECT) if Manager().hasProject(PROJECT) else None
    if project is None or not project.getRuns():
        project = project_from_template(PROJECT, TEMPLATES / "demo.json.template")
    # Once the demo has run, the project is the user's: a run that is saved or failed there is not ours to launch.
    done = Path(project.path, "Logs", _DONE)
    if not done.exists():
        finish_runs(project, (TEMPLATES / "demo.json.template").read_text().count('"object.className"'))
        done.touch()
    print(f"Project: {project.path}", flush=True)
    if not arguments.no_gui:
        _open_window(project)


def _open_window(project: Any) -> None:
    if not os.environ.get("DISPLAY"):
        sys.exit("There is no display to open the project on. Run this again on a desktop, or through ssh -X.")
    if importlib.util.find_spec("scipion") is None:
        sys.exit("Scipion's window needs its launcher. Install that with: pip install scipion-app")
    project.closeMapper()
    # Without -O, Scipion starts its window in another process and returns at once.
    os.execv(sys.executable, [sys.executable, "-O", "-m", "scipion", "project", PROJECT])


if __name__ == "__main__":
    main()
