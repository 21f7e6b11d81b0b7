"""Which of a store's methods is the most accurate, and so leads a table or a figure."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd

from pipeline._axes import METHOD, NETWORK_FUNCTION, shown
from pipeline._config.schema import AUTO, MONTE_CARLO
from pipeline._report.stored_config import value_at

_USUAL_RANK = {AUTO: 0, MONTE_CARLO: 1, "sere_corrected": 2, "sere": 3}
_LAST = len(_USUAL_RANK)  # of any other method
_NOT_UNCORRELATED_RAYLEIGH = (
    "network.spread_deg",
    "network.rician_k_db",
    "network.correlation (values)",
    NETWORK_FUNCTION,
)


def _is_exact(attrs: dict[Any, Any], labels: Mapping[str, Any]) -> bool:
    """Whether that row's estimator is a closed form, as docs/accuracy.md lists them."""
    value = partial(value_at, attrs, labels)
    if labels[METHOD] in (AUTO, MONTE_CARLO) or value("bound") != "hardening":
        return False
    is_local = labels[METHOD] == "sere_corrected" and value("processing") == "local"
    is_plain = all(value(key) is None for key in _NOT_UNCORRELATED_RAYLEIGH)
    return value("precoder") == "mr" or (is_local and is_plain)


def ranks(table: pd.DataFrame, attrs: dict[Any, Any]) -> pd.Series:
    """Of each row; the lowest is the most accurate. A closed form comes right after `auto`."""
    usual = table[METHOD].map(lambda name: _USUAL_RANK.get(name, _LAST)).astype(float)
    is_exact = pd.Series([_is_exact(attrs, row) for row in table.to_dict("records")], table.index)
    return usual.mask(is_exact.astype(bool), usual / (_LAST + 1))


def methods_in(table: pd.DataFrame, attrs: dict[Any, Any]) -> list[str]:
    """The most accurate first, by its worst row."""
    return list(ranks(table, attrs).groupby(table[METHOD]).max().sort_values().index)


def most_accurate_first(table: pd.DataFrame, attrs: dict[Any, Any]) -> pd.DataFrame:
    order = methods_in(table, attrs)
    return table.sort_values(METHOD, key=lambda one: one.map(order.index), kind="stable")


def leading_rows(table: pd.DataFrame, keys: list[str], attrs: dict[Any, Any]) -> pd.DataFrame:
    """For each setting along `keys`, the row of the most accurate method that has any result."""
    labels = [table[key].map(shown) for key in keys if key != METHOD]
    rank = ranks(table, attrs) + (_LAST + 1) * (table.realizations == 0)
    return table.loc[rank.groupby(labels, sort=False).idxmin()]
