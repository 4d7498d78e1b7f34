"""Writing files so that an interrupt or a full disk leaves the earlier ones whole."""

import os
import secrets
import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxorb.errors import InputError
from jaxorb.files.text import FilePath


def write_atomically(path: FilePath, data: str | bytes) -> None:
    """Replace one file, or leave it as it was. Text is written as UTF-8; folders are made as needed."""
    write_all(Path(path).parent, {Path(path).name: data})


def encoded(data: str | bytes) -> bytes:
    """As it is written."""
    return data.encode(errors="replace") if isinstance(data, str) else data


def write_all(
    folder: FilePath, files: Mapping[str, str | bytes], moves: Mapping[Path, Path] | None = None
) -> None:
    """Write `files`, by plain name, into `folder`. None is replaced until all are on the disk.

    The `moves`, from and to, are made just before that.
    """
    folder = Path(folder)
    for name in files:
        if name in ("", ".", "..") or any(character in name for character in "/\\\0"):
            raise InputError(f'"{name}" is not a plain file name.', folder)
    staged: dict[Path, Path] = {}
    target = folder
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, data in files.items():
            target = folder / name
            if target.is_dir():
                raise InputError("cannot be written, because it is a folder.", target)
            staged[target] = folder / f".{secrets.token_hex(8)}.part"
            with staged[target].open("xb") as stream:
                stream.write(encoded(data))
                stream.flush()
                os.fsync(stream.fileno())
        with _interrupt_deferred():
            for source, target in (moves or {}).items():
                target.parent.mkdir(exist_ok=True)
                source.rename(target)
            for target, part in staged.items():
                part.replace(target)
    except OSError as error:
        raise InputError(f"cannot be written ({error.strerror or error}).", target) from None
    finally:
        for part in staged.values():
            with suppress(OSError):
                part.unlink()


@contextmanager
def _interrupt_deferred() -> Iterator[None]:
    """Hold Ctrl-C back, so that it cannot leave a mixture of old and new files."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) is None:
        yield
        return
    interrupts: list[int] = []
    previous = signal.signal(signal.SIGINT, lambda number, _: interrupts.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        if interrupts:
            signal.raise_signal(signal.SIGINT)
