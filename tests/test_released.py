"""All that a released main has offered is still there. The fixture only ever grows."""

import json
from pathlib import Path

import pytest
import released

PINNED = json.loads((Path(__file__).parent / "fixtures" / "released.json").read_text())

# The numbers that were these defaults are now chosen from the data. Giving them works as before.
CHOSEN_BY_DEFAULT = {"states=None": "states=2", "structures=None": "structures=1"}


@pytest.fixture(scope="module")
def offered():
    return released.offered()


def test_functions_and_classes_keep_their_paths_and_arguments(offered):
    for name, arguments in PINNED["python"].items():
        now = [CHOSEN_BY_DEFAULT.get(own, own) for own in offered["python"][name]]
        assert now[: len(arguments)] == arguments, name
        assert all("=" in added or added.startswith("*") for added in now[len(arguments) :]), name


def test_flags_and_protocol_fields_and_outputs_stay(offered):
    for owner, names in PINNED["names"].items():
        assert set(names) <= set(offered["names"][owner]), owner
