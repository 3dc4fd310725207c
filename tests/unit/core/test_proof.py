import pytest

from scrubd.core.proof import Check, failed, not_shown, proven, result_of

GOOD, BAD, OPEN = proven("a", ""), failed("b", ""), not_shown("c", "")


@pytest.mark.parametrize(
    ("checks", "result"),
    [
        ([GOOD, GOOD], "proven"),
        ([GOOD, OPEN], "not shown"),
        ([GOOD, OPEN, BAD], "failed"),
        ([GOOD, Check("nobody has looked")], "not shown"),
        ([], "not shown"),
    ],
)
def test_only_checks_that_are_all_proven_prove_anything(checks, result):
    assert result_of(checks) == result
