"""Fails if the output of `pip install` shows a walk through old versions, or a source build.

Usage: python scripts/check-pip-log.py LOG
"""

from __future__ import annotations

import re
import sys
from pathlib import Path

# Scipion pins releases of these that have no wheel. They are plain Python.
WITHOUT_WHEELS = {"bibtexparser", "pyperclip"}
# pip fetches a package's newest release before it reads Scipion's pin. For NumPy it meets a looser bound in between.
MOST_VERSIONS, MOST_NUMPY_VERSIONS = 2, 3

_FETCHED = re.compile(
    r"^ *(Downloading|Using cached|Processing) (?:\S*/)?([\w.-]+?)-(\d[^-\s]*?)(-\S+\.whl|\.tar\.\w+|\.zip)\b",
    re.MULTILINE,
)


def faults(log: str) -> list[str]:
    versions: dict[str, set[str]] = {}
    found = {f"pip searches the versions of {name}." for name in re.findall(r"multiple versions of (\S+)", log)}
    for verb, spelling, version, ending in _FETCHED.findall(log):
        name = re.sub(r"[-_.]+", "-", spelling).lower()
        if verb != "Processing":  # in a local folder of wheels, pip also opens those for other Pythons
            versions.setdefault(name, set()).add(version)
        if not ending.endswith(".whl") and name not in WITHOUT_WHEELS:
            found.add(f"pip builds {name} {version} from source.")
    # An old pip does not announce every search.
    for name, tried in versions.items():
        if len(tried) > (MOST_NUMPY_VERSIONS if name == "numpy" else MOST_VERSIONS):
            found.add(f"pip fetches {len(tried)} versions of {name}: {', '.join(sorted(tried))}.")
    return sorted(found)


if __name__ == "__main__":
    sys.exit("\n".join(faults(Path(sys.argv[1]).read_text(encoding="utf-8"))) or None)
