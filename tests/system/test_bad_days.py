"""The first twenty of the benchmark's thousand bad days."""

import pytest

from rigs.bad_days import SEEDS, complaints

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("seed", SEEDS[:20])
def test_limits_hold_after_the_last_fault_and_the_ledger_adds_up(seed, tmp_path):
    assert complaints(seed, tmp_path) == []
