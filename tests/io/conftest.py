import pytest


@pytest.fixture(autouse=True)
def empty_working_folder(tmp_path_factory, monkeypatch):
    """Stacks are looked for in the working folder first, so no test may depend on where pytest was started."""
    monkeypatch.chdir(tmp_path_factory.mktemp("cwd"))
