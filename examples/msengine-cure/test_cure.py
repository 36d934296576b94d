import pytest

from msengine.plugin import conformance_checks
from msengine_cure import Cure


@pytest.mark.parametrize("check", conformance_checks(Cure), ids=str)
def test_conformance(check):
    check()
