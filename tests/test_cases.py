"""Studies whose answers were computed independently; each case names its basis."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import qsweep

FILES = sorted((Path(__file__).parent / "cases").glob("*.json"))
CASES = [case for path in FILES for case in json.loads(path.read_text())]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_case(case):
    result = getattr(qsweep, case["call"])(case["study"])
    if case["call"] == "as_function":
        found = result(**case["study"]["parameters"])
        result = xr.Dataset(
            {name: (result.dimensions.get(name, ()), np.asarray(found[name])) for name in found}
        )
    for check in case["checks"]:
        if check.get("or_flagged") and result["status"] != 0:
            assert result[check["var"]].isnull().all()
            continue
        found = result[check["var"]].sel(check["sel"]).values
        if check["value"] is None:
            assert np.isnan(found).all()
        else:
            assert found.shape == np.shape(check["value"])
            np.testing.assert_allclose(found, check["value"], rtol=check["rtol"], atol=1e-13)
