"""On hard targets a run is right or warns. benchmarks/alarms.py measures the rates."""

import pytest

import pymc_gi as gi
from benchmarks.alarms import HARD, WELL_BEHAVED, outcome


@pytest.mark.parametrize("kind", [gi.GIMALA, gi.GIRWM])
@pytest.mark.parametrize("name", HARD)
def test_a_hard_target_is_right_or_warns_with_a_cure(name, kind):
    target = HARD[name]()
    result = outcome(target, kind(model=target.model), seed=0)
    assert result.right or result.alarms
    assert all("NUTS" in message and "Reparametrise" in message for message in result.alarms)


@pytest.mark.parametrize("name", WELL_BEHAVED)
def test_a_well_behaved_target_is_right_and_quiet(name):
    target = WELL_BEHAVED[name]()
    result = outcome(target, gi.GIMALA(model=target.model), seed=0)
    assert result.right
    assert not result.alarms
