"""The files of a circuit: finding them, how much they may hold, and the numbers in data files.

OpenDSS opens none of them. So a circuit that was once read stays as it was, whatever befalls them.
"""

import array
import io
import itertools
import math
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path

from controller.grid.from_opendss.syntax import decoded, lines, parameters
from protocol.errors import InputError

MAX_BYTES = 256 * 2**20  # These three count a file each time that it is named.
MAX_FILES = 20_000
MAX_LINES = 1_000_000  # of commands and coordinates
BINARY = {"sngfile": "f", "dblfile": "d"}


class Files:
    """Its errors lack the line that named the file, which the caller adds."""

    def __init__(self, folder: Path, note: Callable[[str], None]) -> None:
        self._note = note
        self.folder = folder  # where relative paths start
        self.paths: list[Path] = []
        self._bytes = self._lines = 0

    def find(self, name: str, usual_ending: str = "") -> Path:
        for each in (name, name + usual_ending):
            if (path := find_file(self.folder, each)) and path.is_file():
                return path
        raise InputError(f"`{name}` is not there. Put it in {self.folder}, or mend the path.")

    def move_to(self, folder: str) -> None:
        self.folder = find_file(self.folder, folder) or self.folder

    def lines(self, path: Path) -> Iterator[tuple[int, str]]:
        text = decoded(self._read(path))
        self._lines += text.count("\n")
        if self._lines > MAX_LINES:
            raise _too_large(f"{MAX_LINES:,} lines")
        return lines(text)

    def columns(
        self, name: str, form: str, wanted: Sequence[int], most: int, *, header: bool = False
    ) -> list[list[float]]:
        """The first rows of a data file. As in OpenDSS, what is empty counts as 0."""
        raw = self._read(path := self.find(name))
        if form in BINARY:
            values: array.array[float] = array.array(BINARY[form])
            row_bytes = values.itemsize * len(wanted)
            values.frombytes(raw[: min(most, len(raw) // row_bytes) * row_bytes])
            if not all(map(math.isfinite, values)):
                raise InputError(f"{path.name} has a number that is not finite. Save it again.")
            return [values[column :: len(wanted)].tolist() for column in range(len(wanted))]
        numbered = enumerate(io.StringIO(decoded(raw)), start=1)
        rows = [
            _numbers(path, number, _cells(line), wanted)
            for number, line in itertools.islice(numbered, header, header + most)
        ]
        if not rows or any(None in row for row in rows):
            self._note(f"`{name}` lacks values. An empty line or cell counts as 0, as in OpenDSS.")
        return [[row[column] or 0.0 for row in rows] for column in range(len(wanted))]

    def places(self, name: str, buses: Collection[str]) -> Iterator[tuple[str, list[float]]]:
        """The two coordinates of those of the buses that have them."""
        for number, line in self.lines(path := self.find(name)):
            if len(cells := _cells(line)) > 2 and cells[0].lower() in buses:
                yield cells[0], [each or 0.0 for each in _numbers(path, number, cells, (1, 2))]

    def _read(self, path: Path) -> bytes:
        self.paths.append(path)
        self._bytes += path.stat().st_size
        if self._bytes > MAX_BYTES:
            raise _too_large(f"{MAX_BYTES >> 20} MiB")
        if len(self.paths) > MAX_FILES:
            raise _too_large(f"{MAX_FILES:,} files")
        return path.read_bytes()


def _too_large(limit: str) -> InputError:
    return InputError(f"the circuit is larger than the limit of {limit}. Give one feeder.")


def _cells(line: str) -> list[str]:
    if re.search(r"[^\w\s,.+-]", line):  # quotes or a comment
        return [each.bare for each in parameters(line)]
    return re.split(r"\s*,\s*|\s+", line.strip()) if line.strip() else []


def _numbers(path: Path, line: int, cells: list[str], wanted: Sequence[int]) -> list[float | None]:
    numbers = []
    for column in wanted:
        try:
            numbers.append(float(cells[column]) if cells and cells[column] else None)
        except (ValueError, IndexError):
            numbers.append(math.nan)
        if not math.isfinite(numbers[-1] or 0):
            raise InputError(
                f"line {line} of {path.name} has no number in column {column + 1}. Correct it, "
                "with commas between columns and a decimal point."
            )
    return numbers


def find_file(folder: Path, written: str) -> Path | None:
    """A file or folder as Windows would find it: in any letter case, and with backslashes."""
    path = Path("/") if written.startswith("/") else folder
    for part in re.split(r"[\\/]+", written):
        if not (path / part).exists():
            others = sorted(path.iterdir()) if path.is_dir() else []
            part = next((p.name for p in others if p.name.lower() == part.lower()), part)
        path = path.parent if part == ".." else path / part
    return path if path.exists() else None
