"""What figures and tables call axes and their values."""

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
_FORMS = {"snr_db": "SNR {} dB", "beta": "β = {}", "pilots_estimator": "{} estimates"}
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
    return _FORMS.get(dim, f"{dim} = {{}}").format(shown(label))


def naming(dim: str, label: Any, alone: bool = False) -> str:
    """For a figure, in which the user's text is not mathematics."""
    return in_words(dim, label, alone).replace("$", r"\$")


def axis_title(dim: str, attrs: dict[Any, Any]) -> str:
    units = attrs.get("units", "1")
    return _TITLES.get(dim, dim + (f" ({units})" if units != "1" else ""))


def quantity_title(quantity: str, units: str) -> str:
    name = {"sum_rate": "sum rate", "least_rate": "least rate"}.get(quantity, quantity)
    return name + (f" ({units})" if units != "1" else "")
