import pytest
from msengine_cure import Cure

from msengine.plugin import conformance_checks


@pytest.mark.parametrize("check", conformance_checks(Cure), ids=str)
def test_conformance(check):
    check()
