import itertools

import pytest

import otstan


@pytest.fixture
def program(tmp_path):
    """Writes Stan code to a file, and gives its path."""
    names = itertools.count()

    def write(code):
        path = tmp_path / f"program{next(names)}.stan"
        path.write_text(code)
        return path

    return write


@pytest.fixture
def fit(program):
    """`otstan.fit`, quiet and seeded, on a path or on Stan code."""

    def run(model, data=None, **options):
        path = program(model) if isinstance(model, str) else model
        return otstan.fit(path, data, **{"seed": 1, "progress": False, **options})

    return run
