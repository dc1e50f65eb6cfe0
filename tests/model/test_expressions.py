import math
import operator

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qsweep import StudyError
from qsweep.model.expressions import parse


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("1 + 2 * x ** 2 / 4", 5.5),
        ("-x ** 2 + 7 // 2 + 7 % 4", -3),
        ("min(x, 5, 2) + max(x, 1) + abs(-x)", 8),
        ("exp(log(x)) + sqrt(4) + ceil(0.1) + floor(1e-3)", 6),
        ("where(x >= 3, 10, 1 / 0) + (x != 3) + (x == 3) + (x < 3)", 11),
        ("lambda * µ\n + 1.e1", 16),
        ("9 ** 9 ** 9", math.inf),
    ],
)
def test_values(source, expected):
    values = {"x": np.array(3.0), "lambda": np.array(2.0), "µ": np.array(3.0)}
    assert parse(source, "key")(values) == pytest.approx(expected)


def test_an_undefined_condition_chooses_nothing():
    assert np.isnan(parse("where(sqrt(x) > 1, 1, 2)", "key")({"x": np.array(-1.0)}))


@pytest.mark.parametrize(
    "source",
    [
        *("__import__('os')", "x.real", "x[0]", "[1]", "'a'", "x if x else 1", "lambda: 1", "1j"),
        *("x and 1", "x ^ 2", "x << 1", "~x", "", "1 +", "2 x", "1 # 2", "0 < x < 1", "\0"),
        *("min(1)", "exp(1, 2)", "exp(x=1)", "min(*x)", "sin(x)", "-" * 300 + "1", "1+" * 3000),
        "(" * 500 + "1" + ")" * 500,
    ],
    ids=lambda source: repr(source[:20]),
)
def test_whatever_is_not_arithmetic_is_refused(source):
    with pytest.raises(StudyError, match=r"^some\.key: "):
        parse(source, "some.key")


OPERATIONS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "<": lambda a, b: 1.0 * (a < b),
}


def joined(left, sign, right):
    return f"({left[0]}) {sign} ({right[0]})", OPERATIONS[sign](left[1], right[1])


@settings(derandomize=True, deadline=None, database=None)
@given(
    st.recursive(
        st.just(("x", 3.0)) | st.floats(-9, 9).map(lambda each: (repr(each), each)),
        lambda parts: st.builds(joined, parts, st.sampled_from(list(OPERATIONS)), parts),
    )
)
def test_any_arithmetic_has_the_value_that_it_was_built_with(built):
    assert parse(built[0], "key")({"x": np.array(3.0)}) == built[1]


@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(st.text("x19.e_j+-*/%(),<= minwhere'\\\u00b2", max_size=12))
def test_any_text_is_arithmetic_or_is_refused(source):
    try:
        found = parse(source, "key")
    except StudyError as error:
        assert error.key == "key"
    else:
        assert found(dict.fromkeys(found.names, np.array(2.0))).shape == ()
