"""SciPy's `(lows, highs)` in place of a list of dimensions."""

import numpy as np
import pytest
from support import never

from lago import LagoWarning, Optimizer, lago_minimize


def box(dimensions, x0=None, is_fit=False):
    return Optimizer(dimensions, x0=x0, least_squares=is_fit).space.bounds


@pytest.mark.parametrize(
    ("dimensions", "x0", "expected"),
    [
        (([0, 0.1], [4, 5]), [3.0, 0.8], [(0, 4), (0.1, 5)]),
        (([0, -1], [4, 5]), [[1, 1], [2, 2]], [(0, 4), (-1, 5)]),
        ([(0, 0), (1, 1)], [0.5, 0.5], [(0, 1)] * 2),
        (([-3, -4, -5], [3, 4, 5]), [0, 0, 0], [(-3, 3), (-4, 4), (-5, 5)]),
        (np.array([[0, 0, 0], [1, 2, 3]]), np.ones(3), [(0, 1), (0, 2), (0, 3)]),
        ((0, [1, 2, 3]), [1, 1, 1], [(0, 1), (0, 2), (0, 3)]),
        ((0, np.inf), [1, 2], [(0, 11), (0, 22)]),
        (([0], [2]), [1], [(0, 2)]),
    ],
)
def test_a_start_that_fits_only_scipys_reading_selects_it(dimensions, x0, expected):
    assert box(dimensions, x0) == expected
    assert Optimizer(dimensions, x0=x0).space.is_real


@pytest.mark.parametrize(
    ("dimensions", "x0", "is_fit"),
    [
        (([0.0, 0.1], [4.0, 5.0]), None, False),
        (([0.0, 3.0], [4.0, 5.0]), [1.0, 4.5], False),
        ([np.array([0.0, 0.1]), np.array([4.0, 5.0])], None, False),
        ([[0.0, 0.1], [4.0, 5.0]], None, True),
        (((0.0, 0.1), (4.0, 5.0)), None, True),
        (([-3.0, -4.0, -5.0], [3.0, 4.0, 5.0]), None, True),
        ([[0.1, 0.2, 0.3], [1.0, 2.0, 3.0]], None, False),
    ],
)
def test_a_doubt_keeps_our_reading_and_names_both(dimensions, x0, is_fit):
    with pytest.warns(LagoWarning, match=r"read as two.*SciPy's \(lows, highs\).*Bounds"):
        assert box(dimensions, x0, is_fit) == list(map(tuple, dimensions))


@pytest.mark.parametrize(
    ("dimensions", "x0", "is_fit"),
    [
        ([(-5.0, 10.0), (0.0, 15.0)], None, True),
        (((-5.0, 10.0), (0.0, 15.0)), None, False),
        ([[-5.0, 10.0], [0.0, 15.0]], None, False),
        (np.array([[-5.0, 10.0], [0.0, 15.0]]), None, True),
        (([-5.0, 10.0], [0.0, 15.0]), [5.0, 5.0], True),
        ([[1, 2, 3], [16, 32, 64]], None, False),
        (([1.5, 2.5, 3.5], [16.0, 32.0, 64.0]), [2.5, 32.0], False),
    ],
)
def test_what_is_plainly_a_list_of_dimensions_gets_no_warning(dimensions, x0, is_fit):
    assert box(dimensions, x0, is_fit) == list(map(tuple, dimensions))


def test_an_error_names_scipys_reading_if_only_that_is_valid():
    with pytest.raises(ValueError, match=r"\(0.0, 4.0\), \(-1.0, 5.0\).*Bounds"):
        lago_minimize(never, ([0, -1], [4, 5]))
