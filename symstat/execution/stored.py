"""Typed values as bytes, without pickles: arrays, plain values, lists and our own dataclasses.

A line of JSON describes the value, and the arrays follow it in order. An .npz file of many small arrays is slower to
write and read, while the other threads wait for the interpreter.
"""

from __future__ import annotations

import io
import json
import math
import sys
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from symstat.imaging.projection import Projector
from symstat.symmetry import PointGroup

_FOREIGN = "A checkpoint is damaged, or was not written by symstat. Delete the hidden work folder and run again."


def dumps(value: Any) -> bytes:
    arrays: list[bytes] = []

    def described(item: Any) -> Any:
        if isinstance(item, np.ndarray):
            arrays.append(item.tobytes())
            return {"array": item.dtype.str, "shape": item.shape}
        if isinstance(item, PointGroup):
            return {"group": item.symbol}
        if isinstance(item, Projector):
            return {"projector": described([item.volume, item.grid, item.padding])}
        if is_dataclass(item):
            content = {field.name: described(getattr(item, field.name)) for field in fields(item)}
            return {"module": type(item).__module__, "class": type(item).__name__, "fields": content}
        if isinstance(item, list):
            return [described(part) for part in item]
        return item.item() if isinstance(item, np.generic) else item

    return b"".join([json.dumps(described(value)).encode(), b"\n", *arrays])


def loads(content: bytes) -> Any:
    stream = io.BytesIO(content)

    def built(item: Any) -> Any:
        if isinstance(item, list):
            return [built(part) for part in item]
        if not isinstance(item, dict):
            return item
        if "array" in item:
            kind = np.dtype(item["array"])
            raw = stream.read(kind.itemsize * math.prod(item["shape"]))
            return np.frombuffer(raw, kind).reshape(item["shape"]).copy()
        if "projector" in item:
            return Projector(*built(item["projector"]))
        if "group" in item:
            return PointGroup.parse(item["group"])
        own = _own_dataclass(item["module"], item["class"])
        return own(**{name: built(part) for name, part in item["fields"].items()})

    try:
        return built(json.loads(stream.readline()))
    except ValueError as error:
        raise OSError(_FOREIGN) from error


def _own_dataclass(module: str, name: str) -> Any:
    kind = getattr(sys.modules.get(module), name, None)
    if not module.startswith("symstat.") or not is_dataclass(kind):
        raise OSError(_FOREIGN)
    return kind
