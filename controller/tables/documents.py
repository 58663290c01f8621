"""JSON and XML as rows. A list of records is a table; other shapes are a publisher's own."""

import io
import json
import re
from collections.abc import Callable, Iterable, Sequence
from html.parser import HTMLParser
from typing import Any, TypeAlias
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from controller.tables.cells import MAX_CELLS, MAX_ROWS, too_large
from protocol.errors import InputError

Rows: TypeAlias = Iterable[Sequence[object]]
Unpack: TypeAlias = Callable[[str, Any], Rows | None]
"""From a file's name and its JSON value or XML root to a header and rows, if it knows the shape."""

MAX_ELEMENTS = 4 * MAX_ROWS  # A row takes a few, and each costs far more memory than a cell.
DEEPEST = 100

_JSON_TEXT = re.compile(r'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")
_NO_BRACKET = bytes(set(range(256)) - set(b"[{]}"))


def is_document(text: str) -> bool:
    return re.match(r'\s*(\{\s*["}]|\[\s*[\[{\]]|<[?!]|<[\w:]+(\s[^>]*)?>\s*<)', text) is not None


def rows(name: str, text: str, unpack: Unpack | None) -> Rows:
    text = text.lstrip()
    if text.count("<") > 2 * MAX_ELEMENTS:
        raise too_large(name, f"{MAX_ROWS:,} rows")
    if re.search(r"<(html|table)[\s>]", text[:2000], re.IGNORECASE):
        try:
            return _HtmlTable(text).rows
        except AssertionError:  # html.parser's answer to a damaged declaration
            raise InputError(f"{name}: the HTML is damaged. Download it again.") from None
    document = _xml(name, text) if text.startswith("<") else _json(name, text)
    found = (unpack(name, document) if unpack else None) or _records(name, document)
    if found is None:
        raise InputError(
            f"{name}: this {'XML' if text.startswith('<') else 'JSON'} is not in a form that is "
            "read in this place. Check that it is the right file, or save its table as CSV."
        )
    return found


def check_json(name: object, text: str) -> None:
    """Refuse what would take gigabytes to parse, or more stack than there is."""
    if text.count("{") + text.count("[") > MAX_ELEMENTS or text.count(",") > MAX_CELLS:
        raise InputError(
            f"{name}: larger than the limit of {MAX_CELLS:,} values, or {MAX_ELEMENTS:,} lists and "
            "objects. Save only what is needed."
        )
    steps = _JSON_TEXT.sub("", text).encode(errors="replace").translate(_STEPS, _NO_BRACKET)
    if np.frombuffer(steps, np.int8).cumsum(dtype=np.int32).max(initial=0) > DEEPEST:
        raise InputError(f"{name}: the JSON is damaged, or over {DEEPEST} deep. Get it again.")


def _xml(name: str, text: str) -> Element:
    """The root, with the namespaces taken off all tags."""
    try:
        for _, element in iterparse(io.StringIO(text), forbid_dtd=True):
            element.tag = element.tag.rpartition("}")[2]
    except DefusedXmlException:
        raise InputError(
            f"{name}: it has a DOCTYPE, whose entities are never resolved. Remove that part."
        ) from None
    except ParseError as error:
        raise InputError(f"{name}: the XML is damaged ({error}). Download it again.") from None
    root: Element = element
    return root


def _json(name: str, text: str) -> Any:
    check_json(name, text)
    try:
        return json.loads(text)
    except ValueError as error:
        raise InputError(f"{name}: the JSON is damaged ({error}). Download it again.") from None


def _records(name: str, document: Any) -> Rows | None:
    """A list of objects, which is the whole document or its only such member."""
    members = document.values() if isinstance(document, dict) else [document]
    lists = [m for m in members if isinstance(m, list) and {type(each) for each in m} == {dict}]
    if len(lists) != 1:
        return None
    header = list(dict.fromkeys(key for record in lists[0] for key in record))
    if len(lists[0]) > MAX_ROWS or len(header) * len(lists[0]) > MAX_CELLS:
        raise too_large(name, f"{MAX_ROWS:,} rows or {MAX_CELLS:,} cells")
    return [header, *([record.get(key) for key in header] for record in lists[0])]


class _HtmlTable(HTMLParser):
    """Some sites serve a web page's table under the name of a workbook."""

    def __init__(self, text: str) -> None:
        super().__init__()
        self.rows: list[list[str]] = [[]]
        self._in_cell = False
        self.feed(text)

    def handle_starttag(self, tag: str, attrs: object) -> None:
        if tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th"):
            self.rows[-1].append("")
        self._in_cell = tag in ("td", "th") or (self._in_cell and tag != "tr")

    def handle_endtag(self, tag: str) -> None:
        self._in_cell &= tag not in ("td", "th")

    def handle_data(self, data: str) -> None:
        if self._in_cell:
            self.rows[-1][-1] += data
