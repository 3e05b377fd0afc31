import pytest
from support import skip_action_maps


@pytest.fixture(autouse=True)
def _maps_only_where_marked(request, monkeypatch):
    if not request.node.get_closest_marker("action_maps"):
        skip_action_maps(monkeypatch.setattr)
