"""Tables for standard output, and progress for standard error."""

import asyncio
import contextlib
import shutil
import signal
import sys
import textwrap
from collections.abc import Callable, Coroutine, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from controller.pages import PageTable

T = TypeVar("T")


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def print_text(text: str, heading: str = "") -> None:
    """Wrapped to the terminal, with every line after the first indented as far as `heading`."""
    width, indent = max(shutil.get_terminal_size((100, 24)).columns, 60), " " * len(heading)
    print(
        textwrap.fill(
            text, width, initial_indent=heading, subsequent_indent=indent, break_on_hyphens=False
        )
    )


def print_table(table: "PageTable") -> None:
    lines = [table.header, *table.rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = (
            cell.ljust(width) if column < table.text_columns else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(line, widths, strict=True))
        )
        print("  ".join(cells).rstrip(), flush=True)


@contextlib.contextmanager
def progress_bar(title: str, total: int) -> Iterator[Callable[[], None]]:
    """Gives the function that counts one step. The bar stops when it is full."""
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(title, total=total)

        def count() -> None:
            bar.advance(task)
            if bar.finished:
                bar.stop()

        yield count


def run(work: Coroutine[Any, Any, T]) -> T:
    """Like `asyncio.run`, and SIGTERM or a closed terminal cleans up as Ctrl-C does."""
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: signal.raise_signal(signal.SIGINT))
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    return asyncio.run(work)
