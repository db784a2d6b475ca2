"""Typesets a table as a LaTeX `tabular`, which needs no package but booktabs."""

import re
import unicodedata

from airfusion_perception.plots.tables import Table

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi circ pi rho varsigma "
    "sigma tau upsilon phi chi psi omega"
)
_SYMBOLS = {
    **{character: f"\\{character}" for character in "#$%&_{}"},
    **{character: f"{{{character}}}" for character in "[]*`"},  # `\\[` would be an option
    **{character: f"${character}$" for character in "<>|"},
    **{chr(code): f"$\\{name}$" for code, name in enumerate(_GREEK.split(), 0x3B1)},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    '"': "''",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "±": r"$\pm$",
    "°": r"$^\circ$",
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "\N{MICRO SIGN}": r"$\mu$",
    "\N{MULTIPLICATION SIGN}": r"$\times$",
    "\N{MINUS SIGN}": "$-$",
    "\N{EN DASH}": "--",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))


def latex_table(table: Table, summary: str) -> str:
    """The content of a .tex file. Comments at its top say what was measured, for the caption."""
    text, numbers = table.text_columns, len(table.header) - table.text_columns
    comments = [f"{table.title}. {summary}", table.note]
    body = ([*map(escape, row[:text]), *map(_number, row[text:])] for row in table.cells)
    lines = [
        *(f"% {escape(comment)}" for comment in comments if comment),
        r"% Needs \usepackage{booktabs}. Put it into a table or table* with \input.",
        f"\\begin{{tabular}}{{{'l' * text}{'r' * numbers}}}",
        r"\toprule",
        " & ".join(map(escape, table.header)) + r" \\",
        r"\midrule",
        *(" & ".join(row) + r" \\" for row in body),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def escape(text: str) -> str:
    """Any text as ASCII that LaTeX prints. A character that pdfLaTeX lacks becomes its number."""
    return "".join(map(_character, unicodedata.normalize("NFC", " ".join(text.split()))))


def _character(character: str) -> str:
    if character in _SYMBOLS or " " <= character <= "~":
        return _SYMBOLS.get(character, character)
    parts = unicodedata.normalize("NFD", character)  # a letter, and then its accents
    if parts[0].isascii() and parts[0].isalpha() and parts[1:] in _ACCENTS:
        return f"\\{_ACCENTS[parts[1:]]}{{{parts[0]}}}"
    return f"(U+{ord(character):04X})"


def _number(cell: str) -> str:
    """A number with a real minus sign, a power of ten, and its interval in smaller type."""
    if cell == "-":
        return "--"
    value, bracket, interval = cell.partition(" [")
    value = escape(value)
    if power := re.fullmatch(r"(-?[\d.]+)e([+-]\d+)", value):
        value = f"${power[1]} \\times 10^{{{int(power[2])}}}$"
    value = re.sub("^-", "$-$", value)
    return f"{value} {{\\scriptsize [{interval}}}" if bracket else value
