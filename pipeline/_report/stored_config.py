"""What tables and figures take from the attributes of a Dataset."""

import json
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import xarray as xr

from pipeline._axes import BY_SCHEME, SCHEME, axis_of, shown
from pipeline._config.schema import DEFAULTS
from pipeline._store.identity import SCHEMES
from pipeline._store.layout import OWN_METRIC


def _parsed(attrs: dict[Any, Any], name: str) -> dict[str, Any]:
    return _from_json(attrs.get(name, "{}"))


@lru_cache(8)  # a table asks for each of its rows
def _from_json(text: str) -> dict[str, Any]:
    return dict(json.loads(text))


def swept_keys(attrs: dict[Any, Any]) -> list[str]:
    return list(_parsed(attrs, "layout").get("keys", []))


def labels_as_asked(attrs: dict[Any, Any], dim: str) -> list[Any]:
    """In the order in which the store got them. A Dataset has its labels sorted."""
    return list(_parsed(attrs, "layout").get("axes", {}).get(dim, ()))


def in_the_configs_order(schemes: list[str], attrs: dict[Any, Any]) -> list[str]:
    """Those that the latest run left out come last."""
    latest = _parsed(attrs, "config").get("sweep", {}).get(SCHEME) or ()
    known = dict.fromkeys([*latest, *labels_as_asked(attrs, SCHEME), *schemes])
    return [name for name in known if name in schemes]


def metrics_in(ds: xr.Dataset) -> list[str]:
    """The variables that are the user's metrics."""
    found = ds.data_vars.items()
    return [
        str(name) for name, one in found if one.attrs.get("long_name") == f"{OWN_METRIC} {name}"
    ]


def values_in(ds: xr.Dataset, key: str) -> list[Any]:
    """Those of a key that is no axis: its one value, or each that the Dataset's schemes give it."""
    held = ds[SCHEME].values.ravel().tolist() if SCHEME in ds.coords else _schemes(ds.attrs)
    return list(dict.fromkeys(value_at(ds.attrs, {SCHEME: one}, key) for one in held or [None]))


def value_at(attrs: dict[Any, Any], labels: Mapping[str, Any], key: str) -> Any:
    """Of a key, in the cell with these labels."""
    keys = DEFAULTS | _parsed(attrs, "physics") | _schemes(attrs).get(labels.get(SCHEME, ""), {})
    label = labels.get(axis_of(key).dim, BY_SCHEME)
    if label == BY_SCHEME:
        return keys.get(key)
    return None if shown(label) == "null" else label


def _schemes(attrs: dict[Any, Any]) -> dict[str, dict[str, Any]]:
    return dict(_parsed(attrs, "physics").get(SCHEMES, {}))


def has_central_users(ds: xr.Dataset) -> bool:
    """Whether rates leave out the other subnetworks' users, with no axis `users` to show that."""
    is_split = "M" not in ds.coords or bool((ds["M"] != 1).any())
    return is_split and "users" not in swept_keys(ds.attrs) and "central" in values_in(ds, "users")


def has_no_snr(ds: xr.Dataset) -> bool:
    """Whether `snr_db` only sets the noise, from a watt that users or stations need not send."""

    def values(key: str) -> list[Any]:
        return list(ds[key].values.ravel()) if key in ds.coords else values_in(ds, key)

    has_other_limits = any(shown(one) != "null" for one in values("station_power_w"))
    return values("power_w") == [1] and ("uplink" in values("link") or has_other_limits)


def law_of(ds: xr.Dataset) -> str:
    """Such as "LogDistance path loss"; empty where the user's gains or networks replace it."""
    network = _parsed(ds.attrs, "config").get("network", {})
    is_replaced = any(map(network.get, ("gains", "channels", "function")))
    if is_replaced or not (name := _parsed(ds.attrs, "physics").get("pathloss._target_")):
        return ""
    return f"{name.removeprefix('sere.pathloss.')} path loss"


def what_is_rated(ds: xr.Dataset) -> str:
    """Such as "uplink, hardening bound". An axis is left out, since it has its own labels."""
    words = []
    for key, form in {"link": "{}", "bound": "{} bound"}.items():
        if "physics" in ds.attrs and key not in swept_keys(ds.attrs):
            values = values_in(ds, key)
            words.append(form.format(" or ".join(values)) + " by scheme" * (len(values) > 1))
    if has_central_users(ds):
        is_mixed = len(values_in(ds, "users")) > 1
        words.append("central or all users by scheme" if is_mixed else "central users only")
    return ", ".join(words)
