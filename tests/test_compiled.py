import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import symstat

PROGRAM = """
import numpy as np
from symstat.classes import kmeans
total = kmeans.class_sums(np.ones((3, 2), "f4"), np.array([0, 1, 1]), 2).sum()
print(total, sum(kmeans._add_rows.stats.cache_hits.values()))
"""


@pytest.mark.parametrize(("home_is_writable", "hits"), [(True, 1), (False, 0)])
def test_loops_run_from_a_read_only_installation(tmp_path, home_is_writable, hits):
    """A file in the place of each cache folder stops even root from writing there."""
    package = tmp_path / "symstat"
    shutil.copytree(Path(symstat.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for module in package.rglob("__init__.py"):
        module.with_name("__pycache__").touch()
    home = tmp_path / "home"
    (home.mkdir if home_is_writable else home.touch)()
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    outputs = [
        subprocess.check_output([sys.executable, "-c", PROGRAM], cwd=tmp_path, env={**environment, "HOME": str(home)})
        for _ in range(2)
    ]
    assert [output.decode().strip() for output in outputs] == ["6.0 0", f"6.0 {hits}"]


def test_changed_code_reuses_neither_loops_nor_checkpoints(tmp_path):
    package = tmp_path / "symstat"
    shutil.copytree(Path(symstat.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    header = "from symstat.compiled import kernel\n"
    (package / "outer.py").write_text(f"{header}from symstat.inner import inner\nouter = kernel(lambda: inner())\n")
    program = (
        "import types, symstat.outer, symstat.runner as runner; empty = runner.np.zeros(1)\n"
        "particles = types.SimpleNamespace(poses=empty, origins_angstrom=empty, ctf=None)\n"
        "print(symstat.outer.outer(), runner._checkpoint_key([], ['symstat/outer.py'], particles))"
    )
    outputs = []
    for value in (1, 1, 20):
        (package / "inner.py").write_text(f"{header}inner = kernel(lambda: {value})\n")
        outputs.append(subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True).split())
    assert outputs[0] == outputs[1] and outputs[2][0] == "20" and outputs[2][1] != outputs[0][1]
