"""A metric of the user's, from any method's result."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from sere._methods.case import Case
from sere._model.context import Context
from sere._network.parts import read_only_copy
from sere._own import OwnFunction
from sere._results import Rates, Simulation
from sere._types import Vector


def metric_of(function: OwnFunction, case: Case, result: Rates) -> Vector:
    """One number, or one for each of the result's users."""
    net, model = case.request.net, case.request.model
    context = Context(net, model, function.key, result.pilot, lambda: result.serving)
    if isinstance(result, Simulation):  # so that a metric agrees with the tables of rates
        unbiased = np.maximum(result.rate - np.nan_to_num(result.bias), 0)
        result = replace(result, rate=unbiased, bias=np.zeros(len(unbiased)))
    returned = function(read_only_copy(net), _with_own_arrays(result), context)
    shape = () if _is_one_number(returned) else result.rate.shape
    return function.checked(returned, shape, "biuf", "user,").astype(float)


def _is_one_number(value: Any) -> bool:
    return np.isscalar(value) or getattr(value, "ndim", None) == 0


def _with_own_arrays(result: Rates) -> Rates:
    """So that whatever the function does to them changes no stored rate."""
    twin = copy(result)
    for name, value in vars(result).items():
        if isinstance(value, np.ndarray):
            vars(twin)[name] = value.copy()
    return twin
