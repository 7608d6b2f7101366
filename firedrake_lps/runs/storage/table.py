"""The text of a history, as the package writes it and as a crash, an editor or a spreadsheet may leave it."""

import csv
import io
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field

_FORMULA = r"'*[=+\-@\t\r]"  # a spreadsheet would compute a name that begins so; an apostrophe keeps it text
_NUMPY_NUMBER = re.compile(r"np\.\w+\((.*?)\)")  # runs of format 1 may hold these
_SEPARATORS = ",;\t|"
_GROUPED_DIGITS = re.compile(r"-?[1-9]\d{0,2}(\.\d{3})+")


@dataclass
class Row:
    """A step's numbers as text, and the remarks that a user has put above them."""

    step: int
    cells: list[str]
    remarks: list[str] = field(default_factory=list)

    def text(self) -> str:
        """Return the lines."""
        return "".join(f"{line}\n" for line in (*self.remarks, ",".join(self.cells)))


@dataclass
class Table:
    """A history, in the order of its steps and with each step once.

    Attributes
    ----------
    unended
        The last line's row, if that line has no end. A job may be writing it, or have died in it.
    unread
        How many other lines gave no row.
    is_altered
        Whether the text says more or other things than the rows do, so that it is worth keeping.
    """

    names: list[str] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    unended: Row | None = None
    unread: int = 0
    is_altered: bool = False

    def complete_rows(self, known_step: float) -> list[Row]:
        """Return the rows, with the unended one if its step is known to have been written in full."""
        steps = {row.step for row in self.rows}
        last = self.unended
        if last is None or last.step in steps or last.step > max([known_step, *steps]):
            return self.rows
        return sorted([*self.rows, last], key=lambda row: row.step)


def header_text(names: Iterable[str]) -> str:
    """Return the first line."""
    line = io.StringIO()
    csv.writer(line).writerow(re.sub(f"^(?={_FORMULA})", "'", name) for name in names)
    return line.getvalue().removesuffix("\r\n") + "\n"


def read_names(lines: Iterable[str], separator: str = ",") -> list[str]:
    """Read a header, which may take several lines, and no more."""
    return [re.sub(f"^'(?={_FORMULA})", "", name) for name in _first_record(lines, separator)]


def parse(contents: bytes) -> Table:
    """Return all that can be read of a file."""
    lines = io.StringIO(_decoded(contents), newline="").readlines()
    header = _find_header(lines)
    if header is None:
        unread = sum(bool(line.strip()) for line in lines)
        return Table(unread=unread, is_altered=unread > 0)
    names, separator, start, body = header
    records = [_first_record([_NUMPY_NUMBER.sub(r"\1", line)], separator) for line in body]
    if records and body[0].endswith("\n") and 1 < len(records[0]) < len(names):
        names = _rejoined(names, len(records[0]))
    columns = _columns_in_use(names, records)
    is_own_layout = separator == "," and start == 0 and columns == list(range(len(names)))
    table = Table([names[column] for column in columns], is_altered=not is_own_layout)

    has_decimal_commas = _has_decimal_commas(records, separator)
    remarks: list[str] = []
    for line, record in zip(body, records, strict=True):
        if line.startswith("#") and "\0" not in line:
            remarks.append(line.rstrip("\r\n"))
            continue
        cells = [cell.strip() for cell in record]
        is_whole = len(cells) > max(columns) and not any(cells[len(names) :]) and "\0" not in line
        texts = [cells[column] for column in columns] if is_whole else []
        row = _row([_number(text, has_decimal_commas) for text in texts], remarks)
        if not line.endswith(("\n", "\r")):
            table.unended = row
        elif row is not None:
            table.rows.append(row)
        elif any(cells):
            table.unread += 1
        if row is not None:
            table.is_altered |= row.cells != texts
            remarks = []

    steps = [row.step for row in table.rows]
    table.is_altered |= table.unread > 0 or bool(remarks) or steps != sorted(set(steps))
    table.rows = sorted({row.step: row for row in table.rows}.values(), key=lambda row: row.step)
    return table


def _decoded(contents: bytes) -> str:
    if contents.startswith((b"\xff\xfe", b"\xfe\xff")):
        text = contents.decode("utf-16", "replace")
    else:
        try:
            text = contents.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = contents.decode("cp1252", "replace")
    return re.sub("\0+", "\0", text)  # a power cut leaves whole blocks of zeros


def _first_record(lines: Iterable[str], separator: str) -> list[str]:
    try:
        return next(csv.reader(lines, delimiter=separator), [])
    except csv.Error:
        return []


def _find_header(lines: list[str]) -> tuple[list[str], str, int, list[str]] | None:
    """Return the names, their separator, the number of their line, and all other lines. Sorting may move a header."""
    for start in (number for number, line in enumerate(lines) if "step" in line):
        for separator in _SEPARATORS:
            rest = iter(lines[start:])
            names = read_names(rest, separator)
            if "step" not in names:
                names = [name.strip() for name in names]
            if "step" in names:
                return names, separator, start, [*lines[:start], *rest]
    return None


def _rejoined(pieces: list[str], count: int) -> list[str]:
    """Mend a header of format 1, which did not quote the commas in the names of a model's diagnostics."""
    if "nonlinear_iterations" not in pieces:
        return pieces
    names = pieces.copy()
    while len(names) > count and (places := range(2, names.index("nonlinear_iterations") - 1)):
        is_open = (i for i in places if sum(map(names[i].count, "([{")) > sum(map(names[i].count, ")]}")))
        place = next(is_open, next((i for i in places if names[i + 1].startswith(" ")), places[-1]))
        names[place : place + 2] = [",".join(names[place : place + 2])]
    return names


def _columns_in_use(names: list[str], records: list[list[str]]) -> list[int]:
    """Return the step's column and then the others, but for unnamed ones that are empty or number the rows."""
    step = names.index("step")

    def is_padding(column: int) -> bool:
        is_empty = not any(record[column : column + 1] not in ([], [""]) for record in records)
        return not names[column] and (column < step or (is_empty and bool(records)))

    return [step, *(column for column in range(len(names)) if column != step and not is_padding(column))]


def _has_decimal_commas(records: list[list[str]], separator: str) -> bool:
    """Tell decimal commas from those that group digits, by the last mark in the numbers that have one."""
    marks = [match[1] for record in records[:50] for cell in record if (match := re.search(r"([.,])\d+[^.,]*$", cell))]
    return marks.count(",") > marks.count(".") or (separator != "," and "," in marks and "." not in marks)


def _number(text: str, has_decimal_commas: bool) -> str | None:
    """Return a number as Python writes it, or None for any other text."""
    if has_decimal_commas and ("," in text or _GROUPED_DIGITS.fullmatch(text)):
        text = text.replace(".", "").replace(",", ".")
    text = text.replace(",", "").replace("\N{MINUS SIGN}", "-")
    try:
        float(text)
    except ValueError:
        return None
    return text


def _row(numbers: list[str | None], remarks: list[str]) -> Row | None:
    """Return a row if it begins with a step. A spreadsheet has its own words for NaN, or none."""
    step = float(numbers[0] or math.nan) if numbers else math.nan
    if not step.is_integer() or step < 0:
        return None
    return Row(int(step), [str(int(step)), *(number or "nan" for number in numbers[1:])], remarks)
