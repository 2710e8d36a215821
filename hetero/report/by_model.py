"""Tables and figures with a column for each method, in one part for each model if they would be too wide."""

from collections.abc import Callable, Iterable

from hetero.comparison.candidates import SEPARATOR, model_of
from hetero.comparison.result import Comparison
from hetero.files.text_tables import TextRows
from hetero.model.model import Model
from hetero.results.fit import Fit
from hetero.results.marks import bias_mark

MAIN = "(main)"  # stands for an empty label
_MOST_SIDE_BY_SIDE = 6  # labels such as "brands/parametric" that fit across a page


def label_groups(comparison: Comparison, labels: Iterable[str]) -> dict[str, list[str]]:
    """By model, or all under an empty key if they can stay together."""
    labels = list(labels)
    if isinstance(comparison._model, Model) or len(labels) <= _MOST_SIDE_BY_SIDE:
        return {"": labels}
    groups: dict[str, list[str]] = {}
    for label in labels:
        groups.setdefault(model_of(label, comparison._model) or MAIN, []).append(label)
    return groups if len(groups) < len(labels) else {"": labels}  # parts of one column would compare nothing


def with_marks(rows: TextRows, fits: dict[str, Fit], name: Callable[[str], str] = str) -> TextRows:
    """The first of the `rows` holds the fits' labels. Each becomes its `name`, with any mark of a bias."""
    (corner, *labels), *body = rows
    return [[corner, *(f"{name(label)}{bias_mark(fits.get(label))} " for label in labels)], *body]


def table_parts(comparison: Comparison, rows: TextRows, name: Callable[[str], str] = str) -> list[TextRows]:
    """The first of the `rows` holds the comparison's labels. A part has its model's label in the corner."""
    header, *body = rows
    groups = label_groups(comparison, header[1:])
    if "" in groups:
        return [with_marks(rows, comparison._full_fits, name)]
    parts = []
    for model, labels in groups.items():
        columns = [0, *(header.index(label, 1) for label in labels)]
        part_body = [[row[column] for column in columns] if len(row) > 1 else row for row in body]
        parts.append([[f"model {model}", *labels], *_without_empty_sections(part_body)])

    def without_model(label: str) -> str:
        model = model_of(label, comparison._model)
        return name(label.removeprefix(model + SEPARATOR) if model else label)

    return [with_marks(part, comparison._full_fits, without_model) for part in parts]


def _without_empty_sections(rows: TextRows) -> TextRows:
    """Such as that of a term which only other models have. In a table without headings, each row is a section."""
    sections: list[TextRows] = [[]]
    has_headings = any(len(row) == 1 for row in rows)
    for row in rows:
        if len(row) == 1 or not has_headings:
            sections.append([])
        sections[-1].append(row)
    filled = (section for section in sections if any(cell.strip() != "-" for row in section for cell in row[1:]))
    return [row for section in filled for row in section]
