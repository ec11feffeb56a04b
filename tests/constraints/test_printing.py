import pytest

from torchdhem.constraints import Ordered


@pytest.mark.parametrize(
    "typed",
    [
        "(slice(None), 1)",
        "(slice(3), 'age')",
        "slice(1, None)",
        "(slice(None, None, 2), [0, 1])",
        "(..., 0)",
        "(0,)",
    ],
)
def test_an_index_prints_as_it_was_typed(typed):
    assert repr(Ordered("means", index=eval(typed))) == f"Ordered('means', index={typed})"
