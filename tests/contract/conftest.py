from fnmatch import fnmatchcase

import dask
import pytest

from tests.contract.known_failures import KNOWN_FAILURES

# Of the models' variants, the default run takes these tests only, without weights.
QUICK = {
    "mixed slope": ("test_results_and_their_model", "test_row_order", "test_units"),
    "mixed flat": ("test_results_and_their_model", "test_a_process"),
    "calibration": (),  # the nonlinear model covers the same ground
    "nonlinear function": (),
    "nonlinear bound": (),
}
# These are slow to fit, so with weights it takes the test of row order only.
SLOW = ("dask", "censored", "mixed", "nonlinear")
# These refit a curve hundreds of times, so they are thorough, and its variants are spared them.
MANY_REFITS = (
    "test_advice_on_a_dominant_case_can_be_followed",
    "test_the_report_names_a_gross_response_and_a_case_that_drags_the_fit",
    "test_a_sign_is_overturned_by_a_set_with_no_member_to_spare",
    "test_so_is_a_test",
)


def is_a_further_cell(item):
    cell = item.callspec.params if hasattr(item, "callspec") else {}
    name = cell.get("name", "")
    if name in QUICK and item.originalname not in QUICK[name]:
        return True
    if name == "censored" and cell.get("covariance") == "replicate":  # a search for each
        return True
    if name == "nonlinear" and item.originalname in MANY_REFITS:
        return True
    if cell.get("weighting", "none") == "none":
        return False
    return name in QUICK or (name in SLOW and item.originalname != "test_row_order")


def is_spared(item):
    name = item.callspec.params.get("name") if hasattr(item, "callspec") else None
    return name in ("nonlinear function", "nonlinear bound") and item.originalname in MANY_REFITS


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    items[:] = [item for item in items if not is_spared(item)]
    for item in (each for each in items if each.path.parent.name == "contract"):
        # The data are small, so doubts are many. The tests of doubts ask for them.
        item.add_marker(pytest.mark.filterwarnings("ignore::aldqr.InferenceWarning"))
        if is_a_further_cell(item):
            item.add_marker(pytest.mark.thorough)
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
