"""The progress display of a terminal."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Column


@contextmanager
def checklist() -> Iterator[Callable[[str], None]]:
    """A row for each step, with the time that it took. Steps that share a first word share a row."""
    console = Console(stderr=True)
    spinner, done = ("dots", "\N{CHECK MARK}") if console.encoding.startswith("utf") else ("line", "+")
    columns = (
        SpinnerColumn(spinner, finished_text=done),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False, table_column=Column(no_wrap=True, ratio=1)),
    )
    with Progress(*columns, console=console, transient=True, expand=True) as rows:
        rows.add_task("Starting", total=1)

        def show(text: str) -> None:
            last = rows.tasks[-1]
            if text.partition(" ")[0] == last.description.partition(" ")[0]:
                rows.update(last.id, description=text)
            else:
                rows.update(last.id, completed=1)
                rows.add_task(text, total=1)

        yield show
