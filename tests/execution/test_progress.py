import gc
import sys

import pytest
from tqdm import tqdm

from symstat.execution.executor import Executor
from symstat.options import Execution


def test_an_interrupt_while_a_bar_is_built_leaves_no_traceback(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    gc.collect()
    unraisable = []
    monkeypatch.setattr(sys, "unraisablehook", lambda event: unraisable.append(repr(event.exc_value)))
    monkeypatch.setattr(tqdm, "_get_free_pos", interrupt)
    with pytest.raises(KeyboardInterrupt):
        Executor(Execution()).progress(range(3), "Reading")
    gc.collect()
    assert unraisable == []
