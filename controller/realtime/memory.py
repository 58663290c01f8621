"""What outlasts a network, a restart and a standby's takeover, all in the same way.

Each part of the controller saves its own tables, and restores them. A row goes by the name of its
device, tap or limit, and never by its place. So whatever a new network still has keeps its state.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller.arrays import Flags

RECENT_S = 300.0  # Older duals and verdicts say nothing about the present sun.
LARGEST = 1e18  # No price, dual or date comes near this.

Array = NDArray[Any]


class Rows(NamedTuple):
    """One table. Its values are a copy, which a thread may write while the ticks go on."""

    names: Sequence[str]
    values: Array

    @classmethod
    def of(cls, numbers: Mapping[str, float]) -> "Rows":
        return cls(list(numbers), np.array(list(numbers.values()), dtype=float))


Tables = dict[str, Rows]


class Saved(NamedTuple):
    """Tables to restore from. Kernels check no sign or size, so nonsense raises ValueError here."""

    tables: Tables
    age_s: float = 0.0

    @property
    def recent(self) -> bool:
        return self.age_s <= RECENT_S

    def fill(
        self, table: str, names: Sequence[str], live: Array, *, may_be_unknown: Collection[str] = ()
    ) -> Flags:
        """Copy into `live` the rows and the fields that both have. Gives those rows."""
        if (saved := self.tables.get(table)) is None:
            return np.zeros(len(names), dtype=bool)
        require(saved.values.shape == (len(saved.names),), f"`{table}` does not match its names")
        row_of = {name: row for row, name in enumerate(saved.names)}
        rows = np.array([row_of.get(name, -1) for name in names], dtype=np.int64)
        found, live_columns = rows >= 0, dict(columns(live, table))
        for name, column in columns(saved.values[rows[found]], table):
            if (into := live_columns.get(name)) is not None:
                require(column.dtype.kind == into.dtype.kind, f"`{name}` has the wrong type")
                unknown = np.isnan(column) & (name.rpartition(".")[2] in may_be_unknown)
                require(unknown | (np.abs(column) < LARGEST), f"`{name}` is impossible")
                into[found] = column
        return found

    def numbers(self, table: str) -> dict[str, float]:
        """What `Rows.of` was given."""
        names = self.tables[table].names if table in self.tables else []
        self.fill(table, names, values := np.zeros(len(names)))
        return dict(zip(names, values.tolist(), strict=True))


class Stateful(ABC):
    """A part of the controller that has something to keep."""

    @abstractmethod
    def save(self) -> Tables: ...

    @abstractmethod
    def restore(self, saved: Saved) -> None:
        """Take up what still holds. Raises ValueError if it makes no sense."""


def require(holds: bool | np.bool_ | Flags, complaint: str) -> None:
    if not np.all(holds):
        raise ValueError(complaint)


def columns(array: Array, name: str) -> Iterator[tuple[str, Array]]:
    """Plain arrays, with a table taken apart into `name.field`."""
    if array.dtype.names is None:
        yield name, array
    for field in array.dtype.names or ():
        yield from columns(array[field], f"{name}.{field}")
