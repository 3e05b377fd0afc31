import gc

import pytest
import support

# These check that the manual's programs run, and assert nothing about their figures.
_PROGRAMS = ("test_snippets_run", "test_a_released_program_runs")


def pytest_collection_finish():
    gc.freeze()  # otherwise each full collection walks all of torch and matplotlib


@pytest.fixture(autouse=True)
def _spare_what_is_not_checked(request, monkeypatch):
    marked = request.node.get_closest_marker("action_maps")
    support.skip_action_maps(monkeypatch.setattr, but_the_last=bool(marked))
    if request.node.originalname in _PROGRAMS:
        support.shorten_runs(monkeypatch.setattr)
