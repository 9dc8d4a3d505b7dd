"""Typed values as the bytes of an .npz file, without pickles: arrays, plain values, lists and our own dataclasses."""

from __future__ import annotations

import io
import json
import sys
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from symstat.imaging.projection import Projector
from symstat.symmetry import PointGroup


def dumps(value: Any) -> bytes:
    arrays: list[np.ndarray] = []

    def described(item: Any) -> Any:
        if isinstance(item, np.ndarray):
            arrays.append(item)
            return {"array": len(arrays) - 1}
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

    layout, out = json.dumps(described(value)), io.BytesIO()
    np.savez(out, *arrays, layout=np.array(layout))
    return out.getvalue()


def loads(content: bytes) -> Any:
    with np.load(io.BytesIO(content), allow_pickle=False) as stored:

        def built(item: Any) -> Any:
            if isinstance(item, list):
                return [built(part) for part in item]
            if not isinstance(item, dict):
                return item
            if "array" in item:
                return stored[f"arr_{item['array']}"]
            if "projector" in item:
                return Projector(*built(item["projector"]))
            if "group" in item:
                return PointGroup.parse(item["group"])
            kind = _own_dataclass(item["module"], item["class"])
            return kind(**{name: built(part) for name, part in item["fields"].items()})

        return built(json.loads(str(stored["layout"])))


def _own_dataclass(module: str, name: str) -> Any:
    kind = getattr(sys.modules.get(module), name, None)
    if not module.startswith("symstat.") or not is_dataclass(kind):
        raise OSError("A checkpoint was not written by symstat. Delete the hidden work folder and run again.")
    return kind
