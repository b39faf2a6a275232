"""Tables as HTML and LaTeX, in which users' text stays text."""

import html
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

_LATEX = {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "\n": " ",
    '"': r'\texttt{"}',
    **{character: "\\" + character for character in "&%$#_{}"},
}
# pdflatex sets these only as mathematics.
_SYMBOLS = {
    "MINUS SIGN": "-",
    "LESS-THAN OR EQUAL TO": r"\leq",
    "GREATER-THAN OR EQUAL TO": r"\geq",
    "NOT EQUAL TO": r"\neq",
    "ALMOST EQUAL TO": r"\approx",
    "SQUARE ROOT": r"\surd",
    "INFINITY": r"\infty",
    "PRIME": "'",
    "INCREMENT": r"\Delta",
    "GREEK LUNATE EPSILON SYMBOL": r"\epsilon",
}
_LATEX |= {unicodedata.lookup(name): f"${code}$" for name, code in _SYMBOLS.items()}
_LATEX |= {chr(0x2080 + digit): f"$_{digit}$" for digit in range(10)}
_GREEK = """alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o
    pi rho varsigma sigma tau upsilon phi chi psi omega""".split()  # noqa: SIM905
# A capital has a command of its own unless it looks like this Latin letter.
_CAPITALS = "AB..EZH.IK.MN.O.P..T..X.."
for _k, (_name, _latin) in enumerate(zip(_GREEK, _CAPITALS, strict=True)):
    _LATEX[chr(0x3B1 + _k)] = "$o$" if _name == "o" else f"$\\{_name}$"
    _LATEX[chr(0x391 + _k)] = f"$\\{_name.title()}$" if _latin == "." else _latin
_LONG_TEXT = 15
_NUMBER = re.compile(r"([(\[]?-?\d+\.\d+[)\]]?)(\**)")


def escape_latex(text: str) -> str:
    escaped = "".join(_LATEX.get(character, character) for character in text)
    escaped = re.sub("-(?=-)", "-{}", escaped)
    # After a row's closing \\ or a rule, these would be read as an argument.
    return "{}" + escaped if escaped.lstrip().startswith(("[", "*")) else escaped


def escape_html(text: str) -> str:
    # Notebooks typeset whatever lies between two dollar signs of one text node.
    return html.escape(text).replace("$", "<span>$</span>")


@dataclass(frozen=True)
class Table:
    """Header rows, then sections of rows with a rule between them."""

    header: Sequence[Sequence[str]]
    sections: Sequence[Sequence[Sequence[str]]]
    align: str

    def as_html(self, caption: str = "") -> str:
        sides = {"l": "left", "r": "right", "c": "center"}

        def row(cells: Sequence[str], heading: bool) -> str:
            parts = []
            for cell, side in zip(cells, self.align, strict=True):
                tag = "th" if heading else "td"
                style = f'style="text-align: {sides[side]}; padding: 0.15em 0.7em"'
                parts.append(f"<{tag} {style}>{escape_html(cell)}</{tag}>")
            return f"<tr>{''.join(parts)}</tr>"

        rule = 'style="border-top: 1px solid; border-bottom: 1px solid"'
        lines = ['<table style="border-collapse: collapse; margin: 0.5em 0">']
        if caption:
            lines.append(f"<caption>{escape_html(caption)}</caption>")
        if self.header:
            lines += [
                f"<thead {rule}>",
                *(row(r, True) for r in self.header),
                "</thead>",
            ]
        for section in filter(None, self.sections):
            lines += [f"<tbody {rule}>", *(row(r, False) for r in section), "</tbody>"]
        return "\n".join([*lines, "</table>"])

    def as_latex(self) -> str:
        """A booktabs ``tabular``."""
        blocks = [
            "\n".join(_latex_row(row) + r" \\" for row in rows)
            for rows in filter(None, [self.header, *self.sections])
        ]
        body = "\n\\midrule\n".join(blocks)
        return (
            f"\\begin{{tabular}}{{{self.align}}}\n\\toprule\n{body}\n\\bottomrule\n"
            "\\end{tabular}"
        )


def _latex_row(row: Sequence[str]) -> str:
    """A long text that fills the row stands once, so that it widens no column."""
    first, *rest = map(_latex_cell, row)
    if (
        len(rest) > 1
        and len(set(rest)) == 1
        and len(row[1]) > _LONG_TEXT
        and not _NUMBER.fullmatch(row[1])
    ):
        rest = [rf"\multicolumn{{{len(rest)}}}{{c}}{{{rest[0]}}}"]
    return " & ".join([first, *rest])


def _latex_cell(text: str) -> str:
    if number := _NUMBER.fullmatch(text):
        stars = f"^{{{number[2]}}}" if number[2] else ""
        return f"${number[1]}{stars}$"
    return escape_latex(text)


def html_notes(notes: Sequence[str]) -> str:
    style = 'style="font-size: smaller; max-width: 60em"'
    return f"<p {style}>{'<br/>'.join(map(escape_html, notes))}</p>" if notes else ""


def latex_notes(notes: Sequence[str]) -> str:
    if not notes:
        return ""
    text = " ".join(map(escape_latex, notes))
    style = r"\footnotesize" + r"\centering" * (len(notes) == 1)
    return f"\\par\\smallskip\n\\parbox{{0.9\\linewidth}}{{{style} {text}}}"
