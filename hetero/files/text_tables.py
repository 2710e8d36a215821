"""The one table writer. A table is rows of text: first the column names, and a row of one cell is a heading."""

import re
import unicodedata
from html import escape

import numpy as np

TextRows = list[list[str]]

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": "$<$", ">": "$>$"}
_LATEX |= {"|": r"\textbar{}", "[": "{[}", "*": "{*}"}  # after a line break, the last two would be its arguments
_LATEX |= {letter: "\\" + letter for letter in "&%$#_{}"}
# Signs that labels often have, and that pdfLaTeX lacks in text.
_LATEX |= {"†": r"\dag{}", "≥": r"$\geq$", "≤": r"$\leq$", "≠": r"$\neq$", "≈": r"$\approx$", "\u2212": "$-$"}
_GREEK = ("alpha", "beta", "gamma", "delta", "epsilon", "theta", "mu", "pi", "rho", "sigma", "tau", "phi", "omega")
_LATEX |= {unicodedata.lookup(f"greek small letter {name}"): f"$\\{name}$" for name in _GREEK}
_ROWS_ON_A_PAGE = 36  # which leave room for a note, at 12 points
NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"  # classes, without which a notebook typesets text between dollars
UNDETERMINED = "? The data do not determine this standard error, nor the estimate beside it."


def figure(value: float, form: str) -> str:
    if np.isnan(value):
        return "-"
    return "?" if np.isinf(value) else format(value, form)


def amount(value: float, form: str) -> str:
    """A `figure` for which infinity is an answer."""
    if np.isinf(value):
        return "-unlimited" if value < 0 else "unlimited"
    return figure(value, form)


def with_error(value: float, error: float, decimals: int) -> str:
    return "-" if np.isnan(value) else f"{value:z.{decimals}f} ({figure(error, f'.{decimals}f')})"


def cells(values: np.ndarray, decimals: int, template: str = "{} ") -> list[str]:
    return ["- " if np.isnan(value) else template.format(figure(value, f"z.{decimals}f")) for value in values]


def with_errors(label: str, values: np.ndarray, errors: np.ndarray, decimals: int) -> list[list[str]]:
    return [[label, *cells(values, decimals)], ["", *cells(errors, decimals, "({})")]]


def decimals_for(values: np.ndarray) -> int:
    """Three, or more if the term's units make its coefficients small."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return max(3, 2 - int(np.floor(np.log10(np.median(sizes))))) if len(sizes) else 3


def aligned(rows: TextRows, left: int = 1) -> str:
    """The first `left` columns are flush left."""
    full = [row for row in rows if len(row) > 1]
    widths = [max(map(len, column)) for column in zip(*full, strict=True)]
    has_headings = len(full) < len(rows)
    indent = "  " if has_headings else ""
    lines = []
    for first, *others in rows:
        padded = [cell.ljust(widths[n]) if n < left else cell.rjust(widths[n]) for n, cell in enumerate(others, 1)]
        lines.append("  ".join([indent + first.ljust(widths[0]), *padded]).rstrip() if others else first)
    return "\n".join(lines)


def markdown(rows: TextRows, title: str, note: str) -> str:
    def text(cell: str) -> str:
        return re.sub(r"([\\|*_<>\[\]`$~&])", r"\\\1", cell)

    def line(row: list[str]) -> str:
        texts = [text(cell).replace("\n", " ") for cell in row]
        return "| " + " | ".join(texts if len(row) > 1 else [f"**{texts[0]}**", *[""] * (len(rows[0]) - 1)]) + " |"

    rule = "|---|" + "--:|" * (len(rows[0]) - 1)
    return "\n".join([f"# {text(title)}", "", line(rows[0]), rule, *map(line, rows[1:]), "", text(note), ""])


def html(rows: TextRows) -> str:
    def line(row: list[str]) -> str:
        first, *others = (escape(cell.strip()) for cell in row)
        if not others:
            return f'<tr><th colspan="{len(rows[0])}">{first}</th></tr>'
        return f"<tr><th>{first}</th>{''.join(f'<td>{cell}</td>' for cell in others)}</tr>"

    head = "".join(f"<th>{escape(cell.strip())}</th>" for cell in rows[0])
    body = "\n".join(map(line, rows[1:]))
    return f'<div class="scroll"><table>\n<thead><tr>{head}</tr></thead>\n<tbody>\n{body}\n</tbody></table></div>'


def latex(rows: TextRows, title: str, note: str) -> str:
    """A table environment for each page. They need the booktabs and graphicx packages.

    A longtable would need a further package, and can neither shrink to the text's width nor stand in two columns.
    """
    header, *body = rows
    width = len(header)

    def line(row: list[str]) -> str:
        if len(row) == 1:
            return rf"\addlinespace \multicolumn{{{width}}}{{l}}{{\emph{{{_latex_text(row[0])}}}}} \\"
        return " & ".join(map(_latex_text, row)) + r" \\"

    pages = _pages(body)
    lines = []
    for number, page in enumerate(pages):
        lines += [r"\begin{table}" if len(pages) == 1 else r"\begin{table}[p]", r"\centering\footnotesize"]
        if number == 0:
            lines.append(rf"\caption{{{_latex_text(title)}}}")
        else:
            lines.append(rf"\addtocounter{{table}}{{-1}}\caption[]{{{_latex_text(title)} (continued)}}")
        lines += [
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{l{'r' * (width - 1)}}}",
            r"\toprule",
            line(header),
            r"\midrule",
            *map(line, page),
            r"\bottomrule",
            r"\end{tabular}}",
        ]
        if page is pages[-1]:
            lines.append(rf"\par\smallskip\raggedright\scriptsize {_latex_text(note)}")
        lines.append(r"\end{table}")
    return "\n".join([*lines, ""])


def _latex_text(cell: str) -> str:
    escaped = "".join(_LATEX.get(letter, letter) for letter in " ".join(cell.splitlines()))
    return re.sub(r"(?<![\w.])-(?=\d)", "$-$", escaped)


def _pages(body: TextRows) -> list[TextRows]:
    """An estimate stays with its error, and a heading with its first row. A page begins with the heading in force."""
    pages: list[TextRows] = [[]]
    heading: TextRows = []
    for row in body:
        is_heading = len(row) == 1
        if len(pages[-1]) + 2 * is_heading >= _ROWS_ON_A_PAGE and row[0] and len(pages[-1][-1]) > 1:
            pages.append([] if is_heading else list(heading))
        if is_heading:
            heading = [row]
        pages[-1].append(row)
    return pages
