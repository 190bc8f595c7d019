"""A constraint that leaves little room, but enough, is no failure."""

from lago import lago_minimize


def test_a_narrow_band_is_not_flat():
    found = lago_minimize(
        lambda x: (x[0] - 3e4) ** 2 / 1e8 + (x[1] - x[0]) ** 2 / 10,
        [(0.0, 1e5)] * 2,
        x0=[5e4, 5e4],
        space_constraint=lambda x: abs(x[0] - x[1]) < 4,
        n_calls=15,
        random_state=0,
    )
    assert found.success and "too little room" not in found.message


def test_a_large_discrete_space_may_be_exhausted():
    found = lago_minimize(
        sum, [(1, 256)] * 2, space_constraint=lambda x: sum(x) <= 3, n_calls=5, random_state=0
    )
    assert found.nfev == 3 and found.success and "there may be more" in found.message
