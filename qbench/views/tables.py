"""A table as Markdown or LaTeX, to paste into a page or a paper. Its text stays text."""

import re

from qbench.views.text import Table
from qenv.support.errors import printable

_MARKDOWN = re.compile(r"[\\`*_|<>&$~]|\](?=[(\[:])")
_LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "±": r"$\pm$", "∞": r"$\infty$", "−": "$-$"}
    # After the end of a row, these would be read as its options.
    | {"[": "{[}", "]": "{]}", "*": "{*}"}
)


def as_markdown(table: Table, caption: str) -> str:
    def escaped(text: object) -> str:
        return _MARKDOWN.sub(r"\\\g<0>", printable(text))

    rule = ["---" if i in table.left else "---:" for i in range(len(table.header))]
    lines = [map(escaped, table.header), rule, *(map(escaped, row) for row in table.rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines) + f"\n{escaped(caption)}\n"


def as_latex(table: Table, caption: str) -> str:
    """It needs the package booktabs."""

    def escaped(text: object) -> str:
        return printable(text).translate(_LATEX)

    header, *rows = (" & ".join(map(escaped, row)) + r" \\" for row in (table.header, *table.rows))
    columns = "".join("l" if i in table.left else "r" for i in range(len(table.header)))
    lines = [
        r"\begin{table}",
        r"\centering\footnotesize",
        rf"\caption{{{escaped(caption)}}}",
        rf"\begin{{tabular}}{{{columns}}}",
        *(r"\toprule", header, r"\midrule", *rows, r"\bottomrule"),
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"
