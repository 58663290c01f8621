"""Writing a file that a user has named. Stored files as such are in `runtime.stored`."""

from pathlib import Path

from protocol.errors import InputError
from runtime.stored import replace_file


def write_atomically(path: Path, text: str, *, private: bool = False) -> None:
    """`replace_file` for text, through any link, and with errors in a user's words."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: not a regular file. Name a file to write.")
    try:
        replace_file(path.resolve(), text.encode(), private=private)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written: {error.strerror}. Check the folder and its rights."
        ) from None
