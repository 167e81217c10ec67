import numpy as np
import pytest
from numpy.testing import assert_array_equal

from pyro_nig._tables import TableError, select_columns


@pytest.mark.parametrize("below", ["<0.5", "< 0.5", "<=0.5", "≤.5", "＜5e-1"])
@pytest.mark.parametrize("header", ["site,x,y\n", ""])
def test_a_bound_is_a_censored_value_in_any_row(load, header, below):
    data = load(f"{header}a,{below},>100\nb,1.5,2.5\nc,<0.2,7.1\nd,3.5,≥90\ne,{below},>100\n")
    assert_array_equal(data.values.T, [[0.5, 1.5, 0.2, 3.5, 0.5], [100, 2.5, 7.1, 90, 100]])
    assert data.bounds == {0: (0.5, np.inf, 3, 0), 1: (-np.inf, 90, 0, 3)}


def test_bounds_follow_the_decimal_mark_and_the_missing_codes(load):
    data = load("x;y\n<0,5;<9\n1,5;2,5\n0,5;9\n", missing=("<9",))
    assert_array_equal(data.values, [[0.5, np.nan], [1.5, 2.5], [0.5, 9]])
    assert list(data.bounds) == [0]


def test_bounds_may_be_names_or_classes(load):
    data = load("age,pay,<5,>5\n<18,<50,1.5,2.5\n18-65,>50,2.5,1.1\n>65,<50,0.1,3.5\n")
    assert (data.columns, data.bounds) == (("<5", ">5"), {})
    assert data.left_out == {"age": "text", "pay": "only bounds, such as '<50'"}


def test_a_covariate_cannot_be_censored(read):
    with pytest.raises(TableError, match="row 3, column 'z': '<1' is not an exact number"):
        select_columns(read("x,z\n1.5,2.5\n2.5,<1\n0.5,4.5\n"), covariates="z")
