"""Several results side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ifepanel._core.checks import (
    as_listed,
    check_integer,
    check_probability,
    choose,
    listing,
)
from ifepanel._report.columns import Column, read_column
from ifepanel._report.foreign import named_results
from ifepanel._report.markup import Table, escape_latex, html_notes, latex_notes

_PRECISIONS = {
    "std_errors": "Standard errors",
    "tstats": "t statistics",
    "pvalues": "p-values",
}
_FACTS = (
    "Factors",
    "Method",
    "Covariance",
    "Bias correction",
    "Entities (N)",
    "Treated entities",
    "Periods (T)",
    "Observations",
    "R-squared",
)
TextRows = list[list[str]]


class Comparison:
    """The table that :func:`compare` returns; it displays itself in a notebook.

    Attributes
    ----------
    params, std_errors, tstats, pvalues : DataFrame
        The numbers, by variable and model.

    Examples
    --------
    >>> import ifepanel
    >>> model = ifepanel.simulate.gong_kim(25, 20, rng=0).model()
    >>> ifepanel.compare({"LS": model.fit("hr")}).params.index.tolist()
    ['Intercept', 'x']
    """

    params: pd.DataFrame
    std_errors: pd.DataFrame
    tstats: pd.DataFrame
    pvalues: pd.DataFrame

    def __init__(
        self,
        numbers: Mapping[str, pd.DataFrame],
        sections: list[TextRows],
        note: str,
    ) -> None:
        vars(self).update(numbers)
        self._header = ["", *self.params.columns]
        self._sections, self._note = sections, note

    def _table(self) -> Table:
        return Table(
            [self._header], self._sections, "l" + "c" * (len(self._header) - 1)
        )

    def as_frame(self) -> pd.DataFrame:
        """The cells, as text."""
        rows = [row for section in self._sections for row in section]
        labels = [row[0] for row in rows]
        return pd.DataFrame([row[1:] for row in rows], labels, self._header[1:])

    def as_text(self) -> str:
        """Plain text, with the decimal points in line."""
        sections = [[self._header], *filter(None, self._sections)]
        cells = [
            [[row[0], *map(_padded, row[1:])] for row in rows] for rows in sections
        ]
        columns = zip(*(row for rows in cells for row in rows), strict=True)
        first, *widths = (max(map(len, column)) for column in columns)

        def line(row: list[str]) -> str:
            parts = (cell.rjust(w) for cell, w in zip(row[1:], widths, strict=True))
            return " ".join([row[0].ljust(first + 1), *parts]).rstrip()

        width = first + 1 + sum(widths) + len(widths)
        body = f"\n{'-' * width}\n".join("\n".join(map(line, rows)) for rows in cells)
        return "\n".join(["=" * width, body, "=" * width, self._note])

    def as_html(self) -> str:
        """An HTML table."""
        return f"{self._table().as_html()}\n{html_notes([self._note])}"

    def as_latex(self, caption: str | None = None, label: str | None = None) -> str:
        """A LaTeX ``table``, which needs the booktabs package."""
        parts = [
            r"\begin{table}[htbp]",
            r"\centering",
            rf"\caption{{{escape_latex(caption)}}}" if caption else "",
            rf"\label{{{label}}}" if label else "",
            self._table().as_latex(),
            latex_notes([self._note]),
            r"\end{table}",
        ]
        return "\n".join(filter(None, parts))

    @property
    def summary(self) -> "Comparison":
        """The table itself, for scripts written for linearmodels' ``compare``."""
        return self

    __repr__ = as_text
    _repr_html_ = as_html


def _padded(cell: str) -> str:
    """Leave room for three stars, or a bracket, after every cell."""
    return cell + " " * (3 - len(cell) + len(cell.rstrip("*)")))


def compare(
    results: Mapping[str, Any] | Sequence[Any],
    *,
    precision: str = "std_errors",
    stars: bool | Sequence[float] = True,
    digits: int = 3,
    keep: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    omit: Sequence[str] = (),
) -> Comparison:
    """One table for results of ifepanel, linearmodels and statsmodels.

    Parameters
    ----------
    results : dict or list
        Fitted results, by column heading.
    precision : {"std_errors", "tstats", "pvalues"}
        What stands in parentheses under each coefficient.
    stars : bool or sequence of float
        The levels that each earn a star: by default 0.1, 0.05 and 0.01.
    digits : int
        Decimals. A row gets more if a standard error would otherwise show as zero.
    keep : list of str, optional
        The variables to show, in this order.
    labels : dict, optional
        Names to show for variables, outcomes and any words beneath the coefficients,
        such as "cluster_cs". They are text, not markup. Variables of different results
        that get one label share a row.
    omit : list of str
        Rows to leave out beneath the coefficients, such as "Bias correction".

    Examples
    --------
    >>> import ifepanel
    >>> model = ifepanel.simulate.gong_kim(49, 40, rng=0).model()
    >>> table = ifepanel.compare({"LS": model.fit("hr"), "GLS": model.fit("gls")})
    >>> table.as_frame().loc["Covariance"].tolist()
    ['hr', 'gls']
    """
    note = f"{choose('precision', precision, _PRECISIONS)} in parentheses."
    digits, labels = check_integer("digits", digits, 1, 15), labels or {}
    given = [0.1, 0.05, 0.01] * stars if isinstance(stars, bool) else stars
    levels = sorted(
        (check_probability("stars", level) for level in given), reverse=True
    )
    if levels:
        marks = (f"{'*' * k} p<{level:g}" for k, level in enumerate(levels, 1))
        note += f" {', '.join(marks)}"
    columns = {name: read_column(name, r) for name, r in named_results(results).items()}
    foot, outcomes = (
        _foot(list(columns.values())),
        [c.outcome for c in columns.values()],
    )
    present = list(
        dict.fromkeys(n for c in columns.values() for n in c.estimates.index)
    )
    variables = present if keep is None else _known("keep", keep, present)
    words = [cell for row in foot for cell in row if cell]
    labelled = _known("labels", labels, [*present, *outcomes], words)
    labels = {name: labels[given] for name, given in zip(labelled, labels, strict=True)}
    variables = list(dict.fromkeys(variables))
    omitted = _known("omit", omit, [row[0] for row in foot], _FACTS)
    numbers = {
        key: pd.DataFrame({n: c.estimates[key] for n, c in columns.items()}, variables)
        for key in ("params", *_PRECISIONS)
    }
    body: TextRows = []
    for variable in variables:
        row = pd.DataFrame({key: frame.loc[variable] for key, frame in numbers.items()})
        top, bottom = _cells(row, precision, levels, digits)
        _place(body, [labels.get(variable, variable), *top], ["", *bottom])
    head = ["Dep. Variable", *(labels.get(name, name) for name in outcomes)]
    # A variable's label is not meant for a word of the foot that happens to match it.
    worded = {k: v for k, v in labels.items() if k not in (*present, *outcomes)}
    foot = [
        [worded.get(cell, cell) for cell in row]
        for row in foot
        if row[0] not in omitted
    ]
    return Comparison(numbers, [[head], body, foot], note)


def _known(
    option: str, given: Any, known: list[str], others: Sequence[str] = ()
) -> list[str]:
    names = [given] if isinstance(given, str) else given
    names = [as_listed(name, known) for name in names]
    if unknown := [name for name in names if name not in (*known, *others)]:
        raise ValueError(
            f"{option} names {listing(unknown)}, which no result has. Choose from "
            f"{listing(dict.fromkeys(known), 12)}."
        )
    return list(names)


def _place(body: TextRows, top: list[str], bottom: list[str]) -> None:
    """In the empty cells of an earlier row with this label, or else at the end."""
    for upper, lower in zip(body[::2], body[1::2], strict=True):
        filled = [k for k in range(1, len(top)) if top[k]]
        if upper[0] == top[0] and not any(upper[k] for k in filled):
            for k in filled:
                upper[k], lower[k] = top[k], bottom[k]
            return
    body += [top, bottom]


def _cells(
    row: pd.DataFrame, precision: str, levels: list[float], digits: int
) -> tuple[list[str], list[str]]:
    """A variable's coefficients with their stars, and what stands beneath them."""
    smallest, decimals = row["std_errors"][row["std_errors"] > 0].min(), digits
    while smallest < 10.0**-decimals and decimals < 20:
        decimals += 1
    beneath = decimals if precision == "std_errors" else digits
    top, bottom = [], []
    for _, cell in row.iterrows():
        absent = pd.isna(cell["params"])
        marks = "*" * sum(bool(cell["pvalues"] < level) for level in levels)
        top.append("" if absent else f"{cell['params']:.{decimals}f}{marks}")
        bottom.append("" if absent else f"({cell[precision]:.{beneath}f})")
    return top, bottom


def _foot(columns: list[Column]) -> TextRows:
    effects = dict.fromkeys(
        ["Entity", "Time", *(e for c in columns for e in c.effects)]
    )
    # Other libraries name their effects after columns, which may be the entities.
    doubtful = {effect for effect in effects if effect.endswith(" effects")}

    def cell(column: Column, effect: str) -> str:
        """Blank if the column may hold the effect under another name."""
        if effect in column.effects:
            return "Yes"
        unsure = effect in column.possible_effects or (
            column.effects and effect in doubtful
        )
        return "" if unsure else "No"

    rows = [
        [
            f"{effect} effects" if effect in ("Entity", "Time") else effect,
            *(cell(column, effect) for column in columns),
        ]
        for effect in effects
    ]
    shown = {fact for column in columns for fact in column.facts}
    if all(column.has_usual_method for column in columns):
        shown.discard("Method")
    return rows + [
        [fact, *(column.facts.get(fact, "") for column in columns)]
        for fact in _FACTS
        if fact in shown
    ]
