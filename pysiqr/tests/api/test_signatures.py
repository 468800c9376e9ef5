"""The overloads that editors read agree with the functions that run."""

import inspect
from typing import get_args, get_overloads, get_type_hints

import pytest

import pysiqr


def argument_types(function):
    types = {name: argument.annotation for name, argument in inspect.signature(function).parameters.items()}
    if "keywords" in types:
        types |= get_type_hints(get_args(types.pop("keywords"))[0])
    return types


@pytest.mark.parametrize("function", [pysiqr.siqr, pysiqr.lqr_index])
def test_overloads_differ_only_in_tau(function):
    expected = argument_types(function) | {"tau": None}
    assert [argument_types(overload) | {"tau": None} for overload in get_overloads(function)] == [expected] * 3
