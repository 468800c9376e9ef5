"""What is released stays: code written against it runs, and the published methods give the same numbers.

New names, members and optional arguments pass. released.py says how to record them.
"""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pysiqr.tests import released

RECORDED = json.loads(released.RECORD.read_text())
# Sums taken in another order, on another processor, change the last digits, and iterations magnify that.
TOLERANCE = {"rtol": 1e-6, "atol": 1e-8}
# Without a start and a bandwidth, the paper's steps begin where the start search ends, which is not pinned.
# Any good start ends within about a standard error.
LOOSE = {"idc_ls-paper-searched": {"rtol": 0, "atol": 0.02}}
# These are now read off a grid, so that no rows need be kept.
INTERPOLATED = {"link": {"atol": 0.01}, "interval": {"atol": 0.01}, "slope": {"atol": 0.1}}
# Defaults that have changed since the release. The changelog gives the upgrade step for each.
NEW_DEFAULTS = {
    "pysiqr.siqr": {
        "na_action='fail'": "na_action=None",
        "se_method=None": "se_method='auto'",
        "method='r'": "method='auto'",
    },
    "pysiqr.niwcqr": {"na_action='fail'": "na_action=None", "method='paper'": "method='auto'"},
    "pysiqr.lqr_index": {"na_action='fail'": "na_action=None"},
    "pysiqr.sklearn.NIWCQRRegressor": {"method='paper'": "method='auto'"},
    "pysiqr.idc_ls": {"na_action='fail'": "na_action=None"},
}
CORRECTED = {"marginal_effects"}  # for what the model leaves out; no paper defines them
WITHDRAWN = {"link_se"}  # the changelog names what takes the place of each


@pytest.mark.parametrize("module", RECORDED["names"])
def test_names(module):
    assert set(RECORDED["names"][module]) <= set(released.exports(module))


def test_base_classes():
    now = released.base_classes()
    assert {name: bases for name, bases in RECORDED["bases"].items() if not set(bases) <= set(now[name])} == {}


@pytest.fixture(scope="module")
def signatures():
    return released.signatures()


@pytest.mark.parametrize("name", [name for name in RECORDED["signatures"] if name.split(".")[-1] not in WITHDRAWN])
def test_arguments(name, signatures):
    then, now = RECORDED["signatures"][name], signatures[name]
    changed = NEW_DEFAULTS.get(name, {})
    then = then | {kind: [changed.get(each, each) for each in then[kind]] for kind in ("positional", "keyword")}
    # A required argument may gain a default, since every call of it still means the same.
    required = {argument for kind in ("positional", "keyword") for argument in then[kind] if "=" not in argument}
    now = now | {
        kind: [name if (name := argument.partition("=")[0]) in required else argument for argument in now[kind]]
        for kind in ("positional", "keyword")
    }
    assert now["positional"][: len(then["positional"])] == then["positional"]
    assert set(then["keyword"]) <= set(now["keyword"])
    assert now["forwards"] or not then["forwards"]
    added = {*now["positional"], *now["keyword"]} - {*then["positional"], *then["keyword"]}
    assert [argument for argument in added if "=" not in argument] == [], "a new argument needs a default"


@pytest.mark.parametrize("name", RECORDED["types"])
def test_result_types(name):
    now = released.result_types(name)
    for source, members in RECORDED["types"][name].items():
        # A member that was None may gain a value, as se_method did with its new default.
        kept = {member: kind for member, kind in members.items() if member not in WITHDRAWN and kind != "NoneType"}
        assert {member: now[source].get(member) for member in kept} == kept


@pytest.mark.parametrize("name", RECORDED["numbers"])
def test_numbers_of_the_published_methods(name):
    now = released.NUMBERS[name]()
    for quantity, expected in RECORDED["numbers"][name].items():
        if quantity in CORRECTED:
            continue
        actual = np.asarray(now[quantity], dtype=float).ravel()
        assert_allclose(
            actual,
            expected,
            equal_nan=False,
            err_msg=quantity,
            **INTERPOLATED.get(quantity, LOOSE.get(name, TOLERANCE)),
        )
