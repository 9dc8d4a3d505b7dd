"""cryoSPARC's stream format: a JSON header, each field as one block, perhaps under LZ4, and then all text."""

from __future__ import annotations

import json
from pathlib import Path
from typing import BinaryIO

import lz4.block
import numpy as np

from symstat.errors import InputError
from symstat.io import limits

STREAM_MAGIC = b"\x95CSDAT"
_FAULTS = (ValueError, TypeError, LookupError, OverflowError, RecursionError, EOFError, lz4.block.LZ4BlockError)
_LARGEST_RATIO = 256  # of LZ4; a damaged header must not make us reserve memory for data that is not there


def read_stream(path: Path, file: BinaryIO) -> np.ndarray:
    """The records, with text at a fixed width as in the NumPy format."""
    try:
        if file.read(len(STREAM_MAGIC)) != STREAM_MAGIC:
            raise ValueError
        header = json.loads(_block(file))
        count = int(header["length"])
        limits.check_row_count(path, count)
        columns, texts = {}, []
        for name, kind, *shape in header["dtype"]:
            texts += [name] * np.dtype(kind).hasobject
            cell, block = np.dtype(("<u8" if name in texts else kind, tuple(*shape))), _block(file)
            if name in header["compressed_fields"]:
                size = min(count * cell.itemsize, _LARGEST_RATIO * len(block))
                block = lz4.block.decompress(block, uncompressed_size=size)
            columns[name] = np.frombuffer(block, cell, count)
        heap = file.read()
        for name in texts:
            starts, places = np.unique(columns[name], return_inverse=True)
            columns[name] = np.array([heap[start : heap.index(b"\0", start)] for start in starts.tolist()])[places]
        return as_records(columns, count)
    except InputError:
        raise
    except _FAULTS:
        raise InputError(f"{path} is a truncated or damaged cryoSPARC stream file. Copy it again.") from None


def _block(file: BinaryIO) -> bytes:
    size = int.from_bytes(file.read(4), "little")
    if size == 0 or len(block := file.read(size)) < size:
        raise EOFError
    return block


def as_records(columns: dict[str, np.ndarray], count: int) -> np.ndarray:
    records = np.empty(count, [(name, values.dtype, values.shape[1:]) for name, values in columns.items()])
    for name, values in columns.items():
        records[name] = values
    return records
