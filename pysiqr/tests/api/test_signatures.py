"""The overloads that editors read, and what help() shows, agree with the functions that run."""

import inspect
import re
from typing import get_args, get_overloads, get_type_hints

import pytest

import pysiqr

FUNCTIONS = [pysiqr.siqr, pysiqr.lqr_index, pysiqr.rq, pysiqr.idc_ls, pysiqr.niwcqr]


def argument_types(function):
    types = {name: argument.annotation for name, argument in inspect.signature(function).parameters.items()}
    if "keywords" in types:
        types |= get_type_hints(get_args(types.pop("keywords"))[0])
    return types


@pytest.mark.parametrize("function", FUNCTIONS[:3])
def test_overloads_differ_only_in_tau(function):
    expected = argument_types(function) | {"tau": None}
    assert [argument_types(overload) | {"tau": None} for overload in get_overloads(function)] == [expected] * 3


@pytest.mark.parametrize("function", FUNCTIONS)
def test_help_lists_every_argument(function):
    documented = re.findall(r"(?m)^(\w+) : ", inspect.getdoc(function))
    assert documented == list(inspect.signature(function).parameters)
    assert set(get_type_hints(function)) == {*documented, "return"}
    assert {"n_boot", "cluster", "lags"} < set(documented)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_another_functions_keyword_is_refused(base, function):
    other = "rounds" if function is pysiqr.niwcqr else "copula"
    with pytest.raises(TypeError, match=rf"{function.__name__}\(\) got an unexpected keyword argument '{other}'"):
        function(base.y, base.X, **{other: 1})
    with pytest.raises(TypeError, match="Did you mean 'cluster'"):
        function(base.y, base.X, clusters=base.y)
