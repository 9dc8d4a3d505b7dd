"""Typed values in an .npz file, without pickles: arrays, plain values, lists, dictionaries and our own dataclasses."""

from __future__ import annotations

import json
import sys
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np


def dump(value: Any, out: BinaryIO) -> None:
    arrays: list[np.ndarray] = []

    def described(item: Any) -> Any:
        if isinstance(item, np.ndarray):
            arrays.append(item)
            return {"array": len(arrays) - 1}
        if is_dataclass(item):
            content = {field.name: described(getattr(item, field.name)) for field in fields(item)}
            return {"module": type(item).__module__, "class": type(item).__name__, "fields": content}
        if isinstance(item, dict):
            return {"fields": {name: described(part) for name, part in item.items()}}
        if isinstance(item, list):
            return [described(part) for part in item]
        return item.item() if isinstance(item, np.generic) else item

    layout = json.dumps(described(value))
    np.savez(out, *arrays, layout=np.array(layout))


def load(path: Path) -> Any:
    with np.load(path, allow_pickle=False) as stored:

        def built(item: Any) -> Any:
            if isinstance(item, list):
                return [built(part) for part in item]
            if not isinstance(item, dict):
                return item
            if "array" in item:
                return stored[f"arr_{item['array']}"]
            content = {name: built(part) for name, part in item["fields"].items()}
            return _own_dataclass(item["module"], item["class"], path)(**content) if "class" in item else content

        return built(json.loads(str(stored["layout"])))


def _own_dataclass(module: str, name: str, path: Path) -> Any:
    kind = getattr(sys.modules.get(module), name, None)
    if not module.startswith("symstat.") or not is_dataclass(kind):
        raise OSError(f"The checkpoint {path} was not written by symstat. Delete its folder and run again.")
    return kind
