"""Other people's files, which are not in the repository. benchmarks/inputs.py lists them."""

import pytest
from inputs import DATA


def needs(name):
    return pytest.mark.skipif(not (DATA / name).exists(), reason=f"{name} is not in the folder that SYMSTAT_DATA names")
