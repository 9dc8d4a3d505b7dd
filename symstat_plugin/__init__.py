"""Scipion plugin: find asymmetric features on symmetric particles."""

from __future__ import annotations

import os

import pwem
from pyworkflow.utils import Environ

from symstat import __version__
from symstat_plugin.threaded_template import ThreadedTemplate

__all__ = ["Plugin", "__version__"]

_logo = "symstat_logo.png"
_references = ["Zhang2023"]


class Plugin(pwem.Plugin):
    """There are no binaries: the protocols run `python -m symstat` in Scipion's own environment."""

    _url = "https://arxiv.org/abs/2301.05426"

    def getName(self) -> str:
        return "symstat"

    def getTemplates(self) -> list[ThreadedTemplate]:
        return [ThreadedTemplate(own.source, own.templatePath) for own in super().getTemplates()]

    @classmethod
    def getEnviron(cls) -> Environ:
        return Environ(os.environ)

    @classmethod
    def defineBinaries(cls, env: object) -> None:
        """pwem's own binaries would otherwise be listed as ours."""
