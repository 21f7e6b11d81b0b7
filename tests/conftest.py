import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture
def unrefused(monkeypatch):
    """For tests of the estimators' equations, which hold even where the estimate is far off."""
    monkeypatch.setattr("sere._estimators.ranges.refuse_where_far_off", lambda *_: None)
