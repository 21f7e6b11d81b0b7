"""What tables and figures take from the attributes of a Dataset."""

import json
from typing import Any

import xarray as xr

from pipeline._axes import SCHEME
from pipeline._config.schema import DEFAULTS
from pipeline._store.format.layout import OWN_METRIC
from pipeline._store.reading.digests import SCHEMES


def _parsed(attrs: dict[Any, Any], name: str) -> dict[str, Any]:
    return dict(json.loads(attrs.get(name, "{}")))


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


def link_and_bound(ds: xr.Dataset) -> str:
    """Such as "uplink, hardening bound". An axis is left out, since it has its own labels."""
    physics, swept = _parsed(ds.attrs, "physics"), swept_keys(ds.attrs)
    schemes = physics.get(SCHEMES, {})
    held = ds[SCHEME].values.ravel().tolist() if SCHEME in ds.coords else schemes
    words = []
    for key, form in {"link": "{}", "bound": "{} bound"}.items():
        plain = physics.get(key, DEFAULTS[key])
        values = list(dict.fromkeys(schemes.get(one, {}).get(key, plain) for one in held)) or [
            plain
        ]
        if physics and key not in swept:
            words.append(form.format(" or ".join(values)) + " by scheme" * (len(values) > 1))
    return ", ".join(words)
