"""Checkpoints and scratch files of a running job."""

from __future__ import annotations

from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any, Callable, Iterator, Sequence, TypeVar

from symstat.execution import stored
from symstat.execution.destination import WORTH_RESUMING
from symstat.execution.executor import Executor
from symstat.execution.journal import CHECKPOINT, Journal
from symstat.execution.records import Content, RecordFile
from symstat.options import Execution

Item = TypeVar("Item")
Value = TypeVar("Value")

_MOST_CHECKPOINTS = 32  # of one pass over the particles; each costs a wait for the disk


class Workspace(Executor):
    """An executor with a folder that belongs to one job with one set of inputs.

    A value always comes back through its stored form, so a resumed run computes with the very same numbers.
    """

    def __init__(self, folder: Path, execution: Execution) -> None:
        super().__init__(execution)
        self.folder, self._prefix = folder, ""

    def __enter__(self) -> Workspace:
        super().__enter__()
        try:
            self._journal = Journal(self.folder)
        except OSError:
            super().__exit__()
            raise
        return self

    def __exit__(self, *failure: object) -> None:
        try:
            super().__exit__()
        finally:
            with suppress(*([OSError] if any(failure) else [])):  # the first error is the one to show
                self._journal.close()

    @contextmanager
    def section(self, name: str) -> Iterator[None]:
        """Within it, checkpoints and files have names of their own."""
        outer, self._prefix = self._prefix, f"{self._prefix}{name}-"
        try:
            yield
        finally:
            self._prefix = outer

    def path(self, name: str) -> Path:
        return self.folder / (self._prefix + name)

    def _file(self, name: str) -> Path:
        return self.path(name + CHECKPOINT)

    def _save(self, name: str, value: Value) -> Value:
        content = stored.dumps(value)
        self._journal.write(self._file(name), content)
        return stored.loads(content)

    def checkpoint(self, name: str, compute: Callable[[], Value]) -> Value:
        """The stored value of that name, computed first if need be."""
        file = self._file(name)
        return stored.loads(file.read_bytes()) if file.exists() else self._save(name, compute())

    def map_with_checkpoints(
        self, name: str, task: Callable[[Item], Value], items: Sequence[Item], label: str
    ) -> list[Value]:
        """Run a task on each item, with checkpoints along the way."""
        step = len(items) // _MOST_CHECKPOINTS + 1
        stretches = {f"{name}-{start}": items[start : start + step] for start in range(0, len(items), step)}
        missing = [own for own in stretches if not self._file(own).exists()]
        values = self.map(task, [item for own in missing for item in stretches[own]], label)
        fresh = {own: self._save(own, list(islice(values, len(stretches[own])))) for own in missing}
        next(values, None)  # closes the progress bar
        found = (fresh[own] if own in fresh else stored.loads(self._file(own).read_bytes()) for own in stretches)
        return [value for stretch in found for value in stretch]

    def records(self, content: type[Content], coefficients: int) -> RecordFile[Content]:
        path = self.path(f"{content.__name__.lower()}.records")
        path.touch()
        return RecordFile(str(path.resolve()), content, coefficients)

    def discard(self, file: RecordFile[Any]) -> None:
        """Delete records. Every step that reads them must have its checkpoint."""
        self._journal.delete(Path(file.path))

    def keep_on_refusal(self) -> None:
        """From here on the work is worth resuming, even if the job ends on bad input."""
        (self.folder / WORTH_RESUMING).touch()
