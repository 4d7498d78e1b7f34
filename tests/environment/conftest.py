import warnings
from random import Random

import numpy as np
import pytest

from jaxorb.errors import InputError, JaxorbWarning


@pytest.fixture(autouse=True)
def data_folder(tmp_path, monkeypatch):
    """An empty data folder, so that tables the user has fetched do not change the results."""
    folder = tmp_path / "data"
    folder.mkdir()
    monkeypatch.setenv("JAXORB_DATA", str(folder))
    return folder


@pytest.fixture
def survives_damage(tmp_path):
    """Checks that `read` makes finite numbers or an `InputError` of seeded mutations of `text`."""

    def check(text, read):
        random, path, refused = Random(1), tmp_path / "damaged", 0
        pieces = ["", " ", "\n", "-", "9", "x", ".", "nan", "1e999", "9" * 30, "é", "²", "0"]
        for _ in range(100):
            at = random.randrange(len(text))
            rest = text[at + random.choice([0, 1, 1, 9, 200, len(text)]) :]
            path.write_text(text[:at] + random.choice(pieces) + rest, encoding="utf-8")
            try:
                with warnings.catch_warnings(action="ignore", category=JaxorbWarning):
                    assert np.isfinite(read(path)).all()
            except InputError:
                refused += 1
        assert 0 < refused < 100

    return check
