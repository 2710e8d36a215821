"""Text without the spaces around it, so that 'car' and 'car ' are one label in every format."""

import numpy as np
import pandas as pd


def without_padding(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    for position, (_, column) in enumerate(frame.items()):  # by position, since names may repeat
        if isinstance(column.dtype, pd.CategoricalDtype) and is_text(column.cat.categories):
            merged_codes, labels = pd.factorize(column.cat.categories.str.strip())
            codes = np.append(merged_codes, -1)[column.cat.codes]  # a missing value has the code -1
            frame.isetitem(position, pd.Categorical.from_codes(codes, labels, column.cat.ordered))
        elif is_text(column):
            frame.isetitem(position, column.str.strip())
    return frame


def is_text(values: pd.Series | pd.Index) -> bool:
    return bool(pd.api.types.infer_dtype(values, skipna=True) == "string")
