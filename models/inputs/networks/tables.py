"""A CSV file of links, nodes or trips, with its header found and its numbers read in the file's own locale."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from hovtcs.models.inputs.cells import parse_number, tidy
from hovtcs.models.inputs.errors import InputError, brief
from hovtcs.models.inputs.networks.records import folded
from hovtcs.models.inputs.networks.sources import Source
from hovtcs.models.inputs.settings import plain
from hovtcs.models.inputs.sheets import read_sheet

_EMPTY = {"", "nan", "na", "n/a", "null", "none", "```", "```csv"}
_HEAD = 50
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(,\d{3})+")
# Numbers that can be read in only one way, and so show the file's decimal mark.
_SHOWS = {
    mark: re.compile(rf"[+-]?([\d{other}' ]*[{mark}](\d{{1,2}}|\d{{4,}})|(0|\d{{4,}})[{mark}]\d+)")
    for mark, other in (".,", ",.")
}


class Table:
    """`rows` are the filled ones, each with its number in the file. Cells are tidy text."""

    def __init__(self, source: Source) -> None:
        self.path = source.path
        sheet = read_sheet(source.path, None, _clean_cells, source.data)
        texts = ((number, [_text(cell) for cell in cells]) for number, cells in enumerate(sheet.rows, 1))
        self.rows = [(number, cells) for number, cells in texts if any(cells) and not _is_comment(cells)]
        if not self.rows:
            raise InputError(f"{self.path} is empty. Was it saved?")
        self._shown = self._shown_mark()
        self._mark = "." if sheet.point_is_decimal or source.data.startswith(b"PK") else self._shown
        self.header: list[str] = []

    def find_header(self, *needed: Sequence[str]) -> bool:
        """Drops all down to the first row that has one heading of each of the `needed` kinds."""
        for place, (number, cells) in enumerate(self.rows[:_HEAD]):
            headings = [folded(cell) for cell in cells]
            if all(set(names) & set(headings) for names in needed):
                for heading in (each for each in headings if each and headings.count(each) > 1):
                    raise InputError(
                        f"{self.place(number)}: the column {brief(heading)} is repeated. Keep one."
                    )
                self.header, self.rows = headings, self.rows[place + 1 :]
                return True
        return False

    def require_header(self, *needed: Sequence[str]) -> None:
        if not self.find_header(*needed):
            names = ", ".join(each[0] for each in needed)
            raise InputError(f"{self.path} has no header with the columns {names}. Add or rename them.")

    def column(self, names: Sequence[str]) -> str | None:
        return next((name for name in names if name in self.header), None)

    def records(self) -> Iterable[tuple[str, dict[str, str]]]:
        """Each row's place, and its cells by heading. A header that is repeated further down is skipped."""
        width = max((i + 1 for i, heading in enumerate(self.header) if heading), default=0)
        for number, cells in self.rows:
            if any(cells[width:]):
                raise InputError(
                    f"{self.place(number)} has more cells than the header. Quote a value that holds the "
                    "delimiter."
                )
            if folded(cells[min(width, len(cells)) - 1]) != self.header[width - 1] or (
                [folded(cell) for cell in cells[:width]] != self.header[:width]
            ):
                yield self.place(number), dict(zip(self.header, cells + [""] * width, strict=False))

    def place(self, number: int) -> str:
        return f"{self.path}, row {number}"

    def number(self, text: str, place: str, what: str) -> float:
        if self._mark == ",":
            text = text.translate(str.maketrans(",.", ".,"))
        if self._shown and self._shown == self._mark and _THOUSANDS.fullmatch(text):
            text = text.replace(",", "")
        return read_number(text, place, what, self._mark is not None)

    def _shown_mark(self) -> str | None:
        marks = [m for m, shows in _SHOWS.items() if any(shows.fullmatch(c) for _, r in self.rows for c in r)]
        return marks[0] if len(marks) == 1 else None


def read_number(text: str, place: str, what: str, point_is_decimal: bool = True) -> float:
    if point_is_decimal and "_" not in text:
        try:
            return float(text)
        except ValueError:
            pass
    try:
        return float(parse_number(text, point_is_decimal))
    except InputError as error:
        problem = str(error).partition(" Write digits")[0] if text else "it is empty."
        advice = "" if "ambiguous" in problem else " Write a number."
        raise InputError(f"{place} ({what}): {problem}{advice}") from None


def is_empty(text: str) -> bool:
    return text.lower() in _EMPTY


def _is_comment(cells: list[str]) -> bool:
    """A spreadsheet's #N/A is none, and nor is an id such as #12."""
    return cells[0].startswith(("# ", "```", "sep=")) or (cells[0].startswith("#") and not any(cells[1:]))


def _text(cell: Any) -> str:
    text = "" if cell is None else str(plain(cell))
    return text.strip() if text.isascii() else tidy(text)


def _clean_cells(cells: list[Any]) -> int:
    """Split at the wrong delimiter, a row's cells still hold the right one."""
    return sum(cell is not None and not re.search(r"[;\t|]", str(cell)) for cell in cells)
