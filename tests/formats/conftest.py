from pathlib import Path

import pytest

from fitting.formats.detect import read_string
from fitting.formats.hints import Hints

SAMPLES = Path(__file__).with_name("samples")


def pytest_generate_tests(metafunc):
    if "sample_path" in metafunc.fixturenames:
        paths = sorted(path for path in SAMPLES.iterdir() if path.suffix != ".md")
        metafunc.parametrize("sample_path", paths, ids=lambda path: path.name)


@pytest.fixture
def samples():
    return SAMPLES


@pytest.fixture
def sample():
    """Read a sample, with each (old, new) pair of `edits` made and keywords as hints."""

    def read(name, *edits, **hints):
        text = (SAMPLES / name).read_text(encoding="utf-8")
        for old, new in edits:
            assert old in text
            text = text.replace(old, new)
        return read_string(text, name, Hints(**hints))

    return read
