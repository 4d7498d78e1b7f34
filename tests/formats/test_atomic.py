import errno
import os
import signal
from pathlib import Path

import pytest

from jaxorb.errors import InputError
from jaxorb.files.atomic import write_all


def held(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(OSError(errno.ENOSPC, "No space left"), InputError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failure_in_the_second_file_leaves_both_as_they_were(tmp_path, monkeypatch, failure, raised):
    write_all(tmp_path, {"a": "old", "b": "old"})
    outcomes = iter([None, failure])

    def fsync(_):
        if outcome := next(outcomes):
            raise outcome

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(raised):
        write_all(tmp_path, {"a": "new", "b": "new"})
    assert held(tmp_path) == {"a": "old", "b": "old"}


def test_an_interrupt_among_the_renames_waits_for_them(tmp_path, monkeypatch):
    replace = Path.replace

    def interrupted(self, target):
        signal.raise_signal(signal.SIGINT)
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            write_all(tmp_path, {"a": "new", "b": "new"})
    finally:
        signal.signal(signal.SIGINT, previous)
    assert held(tmp_path) == {"a": "new", "b": "new"}


@pytest.mark.parametrize("name", ["../escape", "a/b", "..", "a\\b"])
def test_names_never_steer_the_path(tmp_path, name):
    with pytest.raises(InputError, match="plain file name"):
        write_all(tmp_path / "out", {name: "text"})
    assert held(tmp_path) == {}
