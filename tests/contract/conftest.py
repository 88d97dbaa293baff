from fnmatch import fnmatchcase

import dask
import pytest

from tests.contract.known_failures import KNOWN_FAILURES


def pytest_collection_modifyitems(items):
    for item in (each for each in items if each.path.parent.name == "contract"):
        # The data are small, so doubts are many. The tests of doubts ask for them.
        item.add_marker(pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning"))
        name = item.name.replace("[", "(").replace("]", ")")
        for pattern, reason in KNOWN_FAILURES.items():
            if fnmatchcase(name, pattern):
                item.add_marker(
                    pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True)
                )


@pytest.fixture(autouse=True)
def no_threads():
    with dask.config.set(scheduler="sync"):
        yield
