"""Digests of symstat's own code. What other code has computed or compiled must not be reused."""

from __future__ import annotations

import hashlib
import re
from functools import lru_cache
from pathlib import Path
from typing import Iterable

_PACKAGE = Path(__file__).parent
_IMPORT = re.compile(rb"^\s*from (symstat[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def package_digest() -> str:
    return _digest(_PACKAGE.rglob("*.py"))


@lru_cache(maxsize=None)
def module_digest(module: str) -> str:
    """Of a module and all of symstat that it imports, directly or not."""
    found, waiting = set(), [module]
    while waiting:
        file = _file_of(waiting.pop())
        if file is not None and file not in found:
            found.add(file)
            for home, names in _IMPORT.findall(_source(file)):
                waiting += [home.decode(), *(f"{home.decode()}.{name}" for name in re.findall(r"\w+", names.decode()))]
    return _digest(found)


@lru_cache(maxsize=None)
def _file_of(module: str) -> Path | None:
    stem = _PACKAGE.parent.joinpath(*module.split("."))
    return next((file for file in (stem.with_suffix(".py"), stem / "__init__.py") if file.is_file()), None)


@lru_cache(maxsize=None)
def _source(file: Path) -> bytes:
    return file.read_bytes()


def _digest(files: Iterable[Path]) -> str:
    return hashlib.sha256(b"\0".join(map(_source, sorted(files)))).hexdigest()[:12]
