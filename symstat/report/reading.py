"""Parts of a result's large files, so that a figure costs the same whatever the number of particles or classes."""

from __future__ import annotations

import struct
import zipfile
from typing import Sequence

import mrcfile
import numpy as np

from symstat.results.folder import ARRAYS, StoredResult, StoredSite

_ZIP_HEADER = struct.Struct("<26xHH")  # ends in the lengths of the name and the extra field that follow it


def mapped_array(result: StoredResult, name: str) -> np.ndarray:
    """One array of arrays.npz. Only the part that is used comes from disk."""
    if isinstance(result, StoredSite):
        return result.arrays[name]
    path = result.folder / ARRAYS
    with zipfile.ZipFile(path) as archive:
        member = archive.getinfo(f"{name}.npy")
        if member.compress_type != zipfile.ZIP_STORED or member.file_size < 2**20:
            with archive.open(member) as stream:
                return np.lib.format.read_array(stream, allow_pickle=False)
    with open(path, "rb") as file:
        file.seek(member.header_offset)
        file.seek(sum(_ZIP_HEADER.unpack(file.read(_ZIP_HEADER.size))), 1)
        np.lib.format.read_magic(file)
        shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(file)
        if dtype.hasobject:
            raise ValueError(f"{name} in {path} holds Python objects.")
        return np.memmap(path, dtype, "r", file.tell(), shape, "F" if fortran_order else "C")


def of_fit_particles(result: StoredResult, name: str) -> np.ndarray:
    """An array with a row for each particle, less the rows of the unfit ones."""
    values = mapped_array(result, name)
    return values[mapped_array(result, "conformations") > 0] if result.summary.get("unfit_count") else values


def class_images(result: StoredResult, name: str, numbers: Sequence[int]) -> np.ndarray:
    """(len(numbers), S, S) images of a stack, by class number."""
    with mrcfile.mmap(result.folder / name, mode="r") as stack:
        return np.array(stack.data.reshape(-1, *stack.data.shape[-2:])[np.asarray(numbers) - 1])


def symmetric_view(result: StoredResult, numbers: Sequence[int]) -> np.ndarray:
    """The symmetric particle as these classes see it: their averages less their differences."""
    averages, differences = (class_images(result, name, numbers) for name in ("classes.mrcs", "differences.mrcs"))
    return (averages - differences).mean(axis=0)
