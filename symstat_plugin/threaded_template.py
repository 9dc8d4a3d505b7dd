"""Workflow templates with one optional field for the threads of all their runs."""

from __future__ import annotations

import re

from pyworkflow.template import LocalTemplate

_ALIAS = "threads"
_THREADS = re.compile(r'("numberOfThreads": )(\d+)')


class ThreadedTemplate(LocalTemplate):
    """Scipion opens a window unless a command gives every field of a template. A field in the file would therefore
    stop the commands that do not know it, so it is added here."""

    def __init__(self, source: str, path: str) -> None:
        super().__init__(source, path)
        self.content: str | list[str] = _THREADS.sub(rf"\1~Threads|\2|3|{_ALIAS}~", self.getContent())
        self._threads_counted = False

    def parseContent(self) -> None:
        super().parseContent()
        self._threads_counted = False

    def setParamValue(self, alias: str, newValue: str) -> int:
        """Returns how many more fields have a value. The threads count once, whether they are given or not."""
        count = super().setParamValue(alias, newValue)
        first, self._threads_counted = not self._threads_counted, True
        return (0 if alias == _ALIAS else count) + first

    def _replaceFields(self) -> None:
        # Scipion fills only the last of the fields that share a title.
        threads = self.params["Threads"].getValue()
        self.content = [threads if part.endswith(f"|{_ALIAS}") else part for part in self.content]
        super()._replaceFields()
