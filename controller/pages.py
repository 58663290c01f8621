"""Reports: one HTML file with its plots inside, which needs no network.

A page is a list of blocks. All text is escaped, so users' names stay text.
"""

import base64
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import jinja2
import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from controller.files import write_atomically
from runtime.text import printable

# Colours that stay apart for colour-blind readers (Okabe and Ito).
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = COLOURS = (
    "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9",
)  # fmt: skip
GREY, INK = "#9aa3ad", "#1f2933"

_PLOT_STYLE = {
    "axes.prop_cycle": f"cycler('color', {list(COLOURS)})",
    "axes.edgecolor": GREY,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "axes.titleweight": "bold",
    "axes.xmargin": 0,
    "axes.formatter.useoffset": False,
    "date.converter": "concise",
    "figure.constrained_layout.use": True,
    "font.size": 9.5,
    "grid.color": "#e8ebee",
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "text.color": INK,
    "text.parse_math": False,
}


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Text:
    text: str


@dataclass(frozen=True)
class PageTable:
    """The first `text_columns` are set flush left, and the others flush right as numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int = 1


@dataclass
class Plot:
    caption: str
    png: bytes = b""

    @property
    def url(self) -> str:
        return "data:image/png;base64," + base64.b64encode(self.png).decode()

    @contextmanager
    def draw(
        self, rows: int = 1, columns: int = 1, *, height_in: float = 3.2, share_x: bool = True
    ) -> Iterator[list[Axes]]:
        """Give axes to draw on, in the house style, and keep the picture at the block's end."""
        with matplotlib.style.context(["default", _PLOT_STYLE]):
            figure = Figure(figsize=(10, height_in))
            yield list(figure.subplots(rows, columns, sharex=share_x, squeeze=False).flat)
            picture = io.BytesIO()
            figure.savefig(picture, format="png", dpi=140)
        self.png = picture.getvalue()


Block = Heading | Text | PageTable | Plot


def shade(share: float) -> tuple[float, float, float, float]:
    """A blue from light to dark, for lines that have an order."""
    return matplotlib.colormaps["Blues"](0.3 + 0.7 * share)


def legend_above(axes: Axes) -> None:
    """Put the legend on the title's line, where it hides no data."""
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=6, borderaxespad=0, borderpad=0.3)


def write_page(path: Path, title: str, subtitle: str, blocks: Sequence[Block]) -> None:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, trim_blocks=True
    )
    page = templates.get_template("page.html").render(
        title=title, subtitle=subtitle, blocks=[(type(block).__name__, block) for block in blocks]
    )
    write_atomically(path, page)


def as_text(label: str) -> str:
    """A name that no spreadsheet takes for a formula, number or date, wherever it splits cells."""
    label = re.sub(r"([;,])(?=[\s\"]*[=+@-])", r"\1'", printable(label))
    return label if label[:1].isalpha() else f"'{label}"
