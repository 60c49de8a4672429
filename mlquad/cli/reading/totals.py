"""Refuses a last row of totals or means, which would otherwise be fitted as one more observation."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mlquad.models.data.frames import row_name

_SUM = re.compile(r"(?:grand )?(?:totals?|totale|totaal|sum|summe|suma|gesamt)\W*", re.IGNORECASE)
_MEAN = re.compile(r"(?:mean|average|avg|mittelwert|moyenne)\W*", re.IGNORECASE)


def refuse_totals(frame: pd.DataFrame, last_row: Sequence[str]) -> None:
    """The word alone could be a real label, so some column must also add up."""
    for words, summary in ((_SUM, np.nansum), (_MEAN, np.nanmean)):
        label = next((cell.strip() for cell in last_row if words.fullmatch(cell.strip())), None)
        if label is None:
            continue
        for name, column in frame.select_dtypes("number", exclude="timedelta").items():
            above, last = column.to_numpy()[:-1], column.iloc[-1]
            # A shown mean is rounded.
            if (
                column.iloc[:-1].nunique() > 1
                and last
                and np.isclose(summary(above), last, rtol=5e-3, atol=0)
            ):
                raise ValueError(
                    f"{row_name(frame, -1)} is marked {label!r} and summarises column {name!r}; remove it"
                )
