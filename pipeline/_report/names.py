"""What figures and tables call axes and their values."""

import math
from collections.abc import Iterable
from typing import Any

from pipeline._axes import METHOD, PLACEHOLDERS, SCHEME, shown
from sere._internal import METHODS

ROUGH = "≈"
"""Before a percentile of an estimate that may be over 3% off."""

_VALUES = {
    METHOD: {name: one.label for name, one in METHODS.items()},
    "precoder": {
        "rzf": "RZF",
        "zf": "ZF",
        "rzf_optimized": "optimised RZF",
        "mr": "MR",
        "p_mmse": "P-MMSE",
        "mmse": "MMSE",
    },
}
_FORMS = {
    "snr_db": "SNR {} dB",
    "users": "{} users",
    "beta": "β = {}",
    "pilots_estimator": "{} estimates",
}
_TITLES = {
    SCHEME: "Scheme",
    "K": "Users $K$",
    "snr_db": "SNR $P/N_0$ (dB)",
    "M": "Subnetworks $M$",
    "beta": "Antennas per user β",
    "network_station_count": "Stations $L$",
    "network_rician_k_db": "Rician K-factor (dB)",
}


def is_placeholder(dim: str, label: Any) -> bool:
    """Whether it tells a reader nothing: other keys decide that value, or M is 1."""
    return (dim, shown(label)) in (*PLACEHOLDERS, ("M", "1"))


def in_words(dim: str, label: Any, alone: bool = False) -> str:
    """With the axis's name, unless the value speaks for itself or stands `alone`."""
    if dim in (*_VALUES, SCHEME) or alone:
        return _VALUES.get(dim, {}).get(shown(label), shown(label))
    if (dim, shown(label)) == ("snr_db", "null"):
        return "no set SNR"
    return _FORMS.get(dim, f"{dim.removeprefix('own_')} = {{}}").format(shown(label))


def as_a_setting(dim: str, label: Any, has_no_snr: bool) -> str:
    """For a caption whose numbers all share this label; empty if it tells a reader nothing."""
    if is_placeholder(dim, label):
        return ""
    return f"noise {30 - label:g} dBm" if dim == "snr_db" and has_no_snr else in_words(dim, label)


def as_text(words: str) -> str:
    """For a figure, in which the user's text is not mathematics."""
    return words.replace("$", r"\$")


def naming(dim: str, label: Any, alone: bool = False) -> str:
    return as_text(in_words(dim, label, alone))


def axis_title(dim: str, attrs: dict[Any, Any]) -> str:
    return _TITLES.get(dim, quantity_title(dim.removeprefix("own_"), attrs.get("units", "1")))


def quantity_title(quantity: str, units: str) -> str:
    return quantity.replace("_", " ") + (f" ({units})" if units != "1" else "")


def decimals_for(values: Iterable[float], digits: int) -> int:
    """After the decimal point, so that the largest of the values shows that many digits."""
    largest = max((abs(one) for one in values if math.isfinite(one) and one), default=1)
    return max(digits - 1 - math.floor(math.log10(largest)), 0)
