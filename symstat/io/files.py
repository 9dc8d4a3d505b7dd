"""Opening files so that a failure is a refusal, and writing them whole or not at all."""

from __future__ import annotations

import gzip
import os
import zlib
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, Iterator, Union, cast

from symstat.errors import InputError

PathLike = Union[str, "os.PathLike[str]"]


def require_file(path: PathLike) -> None:
    if not os.path.isfile(path):
        cause = "is not a regular file" if os.path.exists(path) else "does not exist"
        raise InputError(f"{path} {cause}. Check the path.")


@contextmanager
def open_input(path: PathLike) -> Iterator[BinaryIO]:
    require_file(path)
    try:
        with open(path, "rb") as file:
            yield file
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check its permissions and its disk.") from None


@contextmanager
def open_unzipped(path: PathLike) -> Iterator[BinaryIO]:
    """Like `open_input`, and unpacks gzip, whatever the file is called."""
    with open_input(path) as file:
        zipped = file.read(3) == b"\x1f\x8b\x08"
        file.seek(0)
        try:
            yield cast(BinaryIO, gzip.GzipFile(fileobj=file)) if zipped else file
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise InputError(f"{path} is a truncated or damaged gzip file. Copy it again.") from None


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch path that takes the place of `path` once the block has ended well."""
    target = Path(path)
    scratch = target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        yield scratch
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)
