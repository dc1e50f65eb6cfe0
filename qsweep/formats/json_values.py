"""Arrays as JSON takes them."""

from typing import Any

import numpy as np


def json_values(values: np.ndarray) -> Any:
    """As nested lists, with None for NaN and infinity, which JSON lacks."""
    if values.dtype.kind != "f":
        return values.tolist()
    return np.where(np.isfinite(values), values, np.array(None)).tolist()
