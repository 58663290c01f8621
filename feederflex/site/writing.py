"""Rendering a site's files, and writing all of them or none."""

import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import jinja2

from protocol.errors import InputError
from runtime.text import printable

Files = dict[str, bytes]
"""Contents, by path within the site."""


def renderer(plan: object) -> Callable[..., bytes]:
    """A function of a template's name and its values. Every template sees the plan."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters |= {"comment": printable, "quoted": _quoted}
    templates.globals |= {"plan": plan}

    def render(template: str, **values: object) -> bytes:
        return templates.get_template(f"{template}.jinja").render(values).encode()

    return render


def create_all(folder: Path, files: Files) -> None:
    """A key is private from its first byte. If one file fails, the others are taken back."""
    with contextlib.ExitStack() as undo:
        for name, content in files.items():
            path = folder / name
            path.parent.mkdir(parents=True, exist_ok=True)
            mode = 0o600 if path.suffix == ".key" else 0o666
            with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
                undo.callback(path.unlink)
                file.write(content)
        undo.pop_all()


@contextlib.contextmanager
def writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        place = error.filename or folder
        raise InputError(f"{place}: {error.strerror}. Check the path and its rights.") from None


def _quoted(text: str) -> str:
    escaped = (c if c.isprintable() and c not in '"\\' else f"\\U{ord(c):08x}" for c in text)
    return f'"{"".join(escaped)}"'
