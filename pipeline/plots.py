"""Figures sized for a two-column paper. Each takes a Dataset and returns a Matplotlib figure.

Panels are values of M. Where a figure shows one precoder, SNR, β or K and the Dataset has several,
it takes RZF, the SNR nearest 120 dB, the middle β and the largest K; choose others with `ds.sel`.
"""

from pipeline._report.curves import (
    error_vs_snr,
    error_vs_users,
    rate_cdf,
    rate_vs_snr,
    rate_vs_users,
    time_vs_users,
)
from pipeline._report.maps import network_map

__all__ = [
    "error_vs_snr",
    "error_vs_users",
    "network_map",
    "rate_cdf",
    "rate_vs_snr",
    "rate_vs_users",
    "time_vs_users",
]
