"""What all the protocols share: form values as options, refusals in the form's words, and outputs that can lapse."""

from __future__ import annotations

import hashlib
import json
import re
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar, Iterator

from pwem.protocols import EMProtocol
from pyworkflow.exceptions import PyworkflowException

from symstat.errors import InputError
from symstat.options import Execution
from symstat_plugin.command import arguments_of, run_command
from symstat_plugin.protocols.wording import with_protocol_names

_SHARED_FLAGS = {"--sym": "symmetryGroup", "--seed": "seed", "--memory": "memory", "--scheduler": "daskScheduler"}


def digest(*parts: Any) -> str:
    """Continue repeats a step only if its own arguments changed, so each step gets a digest of all that it needs."""
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]


class SymstatProtocol(EMProtocol):
    # The form field behind each of the command's flags.
    _flags: ClassVar[dict[str, str]] = {}

    @classmethod
    def getHelpText(cls) -> str:
        """Scipion shows a docstring with the line breaks of the source."""
        return " ".join((cls.__doc__ or "").split())

    def result_folder(self) -> Path:
        return Path(self._getExtraPath("result"))

    def in_form_words(self, message: str) -> str:
        """A message of the command, with the labels of the form in place of its flags and commands."""

        def label(match: re.Match[str]) -> str:
            name = {**_SHARED_FLAGS, "--threads": "numberOfThreads", **self._flags}.get(match[0])
            param = self.getParam(name) if name else None
            return f'"{param.label.get().partition(" (")[0]}"' if param else match[0]

        return re.sub(r"(?<![\w-])--[a-z][a-z-]*", label, with_protocol_names(message))

    def _check(self) -> None:
        """Raises InputError for whatever is known to fail before the launch."""

    def _validate(self) -> list[str]:
        try:
            self._check()
        except InputError as error:
            return [self.in_form_words(str(error))]
        return []

    def _citations(self) -> list[str]:
        return ["Zhang2023"]

    def _text(self, name: str) -> str | None:
        return (self.getAttributeValue(name) or "").strip() or None

    def _make(self, options: type, **values: Any) -> Any:
        """A field left empty takes the command's default."""
        return options(**{name: value for name, value in values.items() if value is not None})

    def _execution(self) -> Execution:
        return Execution(
            threads=self.numberOfThreads.get(),
            memory_gb=self.getAttributeValue("memory"),
            scheduler=self._text("daskScheduler"),
            overwrite=True,
        )

    @contextmanager
    def _refusals(self) -> Iterator[None]:
        """Fails the run with one line and no traceback."""
        try:
            yield
        except InputError as error:
            raise PyworkflowException(self.in_form_words(str(error))) from None

    def _run_symstat(self, arguments: list[str]) -> str:
        """Returns the file whose loss makes Continue repeat the step."""
        summary = self.result_folder() / "summary.json"
        arguments = [*arguments, "--out", str(self.result_folder()), *arguments_of(self._execution())]
        with self._refusals():
            run_command(self, arguments, summary, Path(self._getLogsPath("symstat.log")))
        return str(summary)

    def _forget_outputs(self) -> None:
        """After Continue with other parameters, an earlier output may have no successor."""
        for _, output in list(self.iterOutputAttributes()):
            self.deleteOutput(output)
        self.mapper.deleteRelations(self)

    def copy(self, other: Any, copyId: bool = True, excludeInputs: bool = False) -> None:
        """The project updates a run by copying from the run's own database, and by itself never drops an output."""
        for name in self._possibleOutputs:
            if hasattr(self, name) and not hasattr(other, name):
                delattr(self, name)
        super().copy(other, copyId, excludeInputs)
