import pytest

from app.problems import figure


@pytest.mark.parametrize(
    ("value", "digits", "written"),
    [
        (18_950.4, 4, "18,950"),
        (0.25, 6, "0.25"),
        (0.0, 6, "0"),
        (2.27349e-5, 4, "0.00002273"),
        (9.99996e-5, 4, "0.0001"),
        (-1e-6, 6, "-0.000001"),
        (9e-7, 6, "9e-07"),
        (2e15, 6, "2e+15"),
    ],
)
def test_ordinary_numbers_are_written_in_plain_digits(value, digits, written):
    assert figure(value, digits) == written
