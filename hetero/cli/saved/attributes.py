# mypy: disable-error-code="valid-type"
"""`hetero attributes`."""

from dataclasses import dataclass

from hetero.cli.options import command, option
from hetero.cli.saved.answer import FIT_ARGUMENT, AnswerOptions, give, opened
from hetero.errors import ModelError


@dataclass(frozen=True, kw_only=True)
class AttributesOptions(AnswerOptions):
    by: option(str, "Consumer column whose segments get figures of their own.", "Data") = None
    segments: option(
        bool, "In place of those figures, profile the fit's classes or groups.", "Output", "--segments"
    ) = None


@command(AttributesOptions, FIT_ARGUMENT)
def attributes(source: str | None, options: AttributesOptions) -> None:
    """Give each attribute's importance and its levels' part-worths, or the profiles of classes, by a saved fit.

    Example: hetero attributes fit.zip --by region
    """
    import pandas as pd

    from hetero.report.attributes import attribute_rows, segment_rows

    if options.segments and options.by is not None:
        raise ModelError("Give --segments for the fit's own classes, or --by for a column's, and not both.")
    fit = opened(source, options)
    if options.segments:
        profiles = fit.segments()
        give(fit, options, {"segments": profiles}, segment_rows(profiles))
        return
    importances = fit.importances(by=options.by)
    part_worths = fit.importances("levels", by=options.by)
    if options.by is None:
        rows = attribute_rows(importances, part_worths)
    else:
        rows = []
        for segment in importances.index.unique("segment"):
            header, *body = attribute_rows(importances.loc[segment], part_worths.loc[segment])
            rows += [[f"{row[0]}, {segment}"] if len(row) == 1 else row for row in body]
        rows.insert(0, header)
    of_attribute = importances.add_prefix("importance_").rename(columns={"importance_importance": "importance"})
    both = pd.merge(part_worths.reset_index(), of_attribute.reset_index()).set_index(part_worths.index.names)
    give(fit, options, {"attributes": both}, rows)
