"""statsmodels' two kinds of summary, from one description of a result."""

import csv
import io
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from ifepanel._report.markup import Table, escape_latex, html_notes, latex_notes

_WIDTH = 88


def format_number(value: float, digits: int = 4) -> str:
    """Fixed decimals, or an exponent where those would hide or bloat the value."""
    if value != 0 and not 10.0 ** (1 - digits) <= abs(value) < 1e7:
        return f"{value:.{digits - 1}e}"
    return f"{value:.{digits}f}"


@dataclass(frozen=True)
class Contents:
    """What a summary shows: facts in two columns, the coefficients, and notes."""

    title: str
    left: dict[str, str]
    right: dict[str, str]
    coefficients: pd.DataFrame
    notes: Sequence[str]
    float_format: str | None = None

    def facts(self) -> list[list[str]]:
        sides = (
            [(f"{label}:", value) for label, value in side.items()]
            for side in (self.left, self.right)
        )
        return [[*a, *b] for a, b in zip_longest(*sides, fillvalue=("", ""))]

    def cells(self) -> list[list[str]]:
        """The coefficient table as text, header and row labels included."""

        def text(column: str, value: float) -> str:
            if self.float_format is not None:
                return self.float_format % value
            is_test = column in ("t", "z") or column.startswith("P>")
            return f"{value:.3f}" if is_test else format_number(value)

        return [["", *self.coefficients.columns]] + [
            [str(name), *(text(column, value) for column, value in row.items())]
            for name, row in self.coefficients.iterrows()
        ]

    def numbered_notes(self) -> list[str]:
        return [f"[{number}] {note}" for number, note in enumerate(self.notes, 1)]


class _Markup:
    """Replaces statsmodels' HTML and LaTeX, which do not escape all text."""

    _contents: Contents
    extra_txt: Any

    def _markup(self) -> tuple[Table, Table, list[str]]:
        header, *body = self._contents.cells()
        align = "l" + "r" * (len(header) - 1)
        facts = Table([], [self._contents.facts()], "lrlr")
        return facts, Table([header], [body], align), self._notes()

    def _notes(self) -> list[str]:
        return list(self.extra_txt or [])

    def as_html(self) -> str:
        facts, coefficients, notes = self._markup()
        parts = [facts.as_html(self._contents.title), coefficients.as_html()]
        return "\n".join([*parts, html_notes(notes)])

    def as_latex(self, label: str = "") -> str:
        facts, coefficients, notes = self._markup()
        parts = [
            r"\begin{center}",
            rf"\textbf{{{escape_latex(self._contents.title)}}}\par\smallskip",
            rf"\label{{{label}}}" if label else "",
            facts.as_latex(),
            r"\par\smallskip",
            coefficients.as_latex(),
            latex_notes(notes),
            r"\end{center}",
        ]
        return "\n".join(filter(None, parts))

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()


class Summary(_Markup, summary.Summary):  # type: ignore[misc]
    """Callable, so that statsmodels' ``summary()`` and PanelOLS's ``summary`` work."""

    def __init__(self, describe: Callable[..., Contents], *args: Any, **kwargs: Any):
        super().__init__()
        self._describe = describe
        self._contents = contents = describe(*args, **kwargs)
        facts = [[a, b, f"  {c}", d] for a, b, c, d in contents.facts()]
        header, *body = contents.cells()
        fact_widths, widths = _widths(facts), _widths([header, *body])
        self._width = max(sum(fact_widths) + 3, sum(widths) + len(widths) - 1, _WIDTH)
        fact_widths[1] += self._width - sum(fact_widths) - 3
        widths[0] += self._width - sum(widths) - len(widths) + 1
        self.tables = [
            _text_table(facts, None, fact_widths, "lrlr", contents.title),
            _text_table(body, header, widths, "l" + "r" * (len(header) - 1), None),
        ]
        self._own_notes = contents.numbered_notes()
        self._write_notes()

    def __call__(self, *args: Any, **kwargs: Any) -> "Summary":
        return Summary(self._describe, *args, **kwargs)

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        self._own_notes += etext
        self._write_notes()

    def _write_notes(self) -> None:
        self.extra_txt = "\n".join(
            textwrap.fill(note, self._width, subsequent_indent="    ")
            for note in self._own_notes
        )

    def _notes(self) -> list[str]:
        return self._own_notes

    def as_text(self) -> str:
        return "\n".join([*(table.as_text() for table in self.tables), self.extra_txt])

    def as_csv(self) -> str:
        """One cell for each name, which a spreadsheet shows as text and never runs."""
        contents, file = self._contents, io.StringIO()
        rows = [[contents.title], *contents.facts(), *contents.cells()]
        rows += [[note] for note in self._own_notes]
        csv.writer(file, lineterminator="\n").writerows(
            [map(_inert, row) for row in rows]
        )
        return file.getvalue()

    def __repr__(self) -> str:
        return self.as_text()


def _inert(cell: str) -> str:
    try:
        float(cell)
    except ValueError:
        return "'" * cell.lstrip().startswith(("=", "+", "-", "@")) + cell
    return cell


def _widths(rows: list[list[str]]) -> list[int]:
    return [max(map(len, column)) + 1 for column in zip(*rows, strict=True)]


def _text_table(
    rows: list[list[str]],
    header: list[str] | None,
    widths: list[int],
    align: str,
    title: str | None,
) -> SimpleTable:
    layout = {
        "colwidths": widths,
        "data_aligns": align,
        "header_align": "r",
        "table_dec_below": "=" if header else "",
    }
    return SimpleTable(
        rows or [[""] * len(widths)], header, title=title, txt_fmt=layout
    )


class Summary2(_Markup, summary2.Summary):  # type: ignore[misc]
    """The summary whose ``tables`` are DataFrames."""

    def __init__(self, contents: Contents) -> None:
        super().__init__()
        self._contents = contents
        self.add_df(
            pd.DataFrame(contents.facts()), index=False, header=False, align="l"
        )
        self.add_df(contents.coefficients, float_format=contents.float_format)
        self.add_title(contents.title)
        for note in contents.numbered_notes():
            self.add_text(note)
