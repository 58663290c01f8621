"""Writing a file that a user has named. Stored files as such are in `runtime.stored`."""

from collections.abc import Iterable
from pathlib import Path

from protocol.errors import InputError
from runtime.stored import replace_file


def write_atomically(path: Path, text: str | Iterable[str], *, private: bool = False) -> None:
    """`replace_file` for text or its parts, through any link, with errors in a user's words."""
    parts = [text] if isinstance(text, str) else text
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: not a regular file. Name a file to write.")
        replace_file(path.resolve(), map(str.encode, parts), private=private)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written: {error.strerror}. Name a folder that you may write in."
        ) from None
