"""One type for columns of text, whatever the version of pandas."""

import numpy as np
import pandas as pd


def _text_dtype() -> pd.StringDtype:
    """What pandas 3 calls "str". Before that, "str" would turn a missing value into the text "nan"."""
    try:
        return pd.StringDtype("pyarrow", na_value=np.nan)
    except TypeError:
        return pd.StringDtype("pyarrow_numpy")


TEXT = _text_dtype()
