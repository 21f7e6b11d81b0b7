"""Figures sized for a two-column paper. Each takes a Dataset and returns a Matplotlib figure.

Along an axis that a figure does not show it takes RZF, K-means, the SNR nearest 120 dB, the middle
β, the largest K, and otherwise the first value; choose others with `ds.sel`. Schemes come in
the config's order. Curves stay apart in grey, and a saved figure has TrueType fonts.
"""

from pipeline._report.curves import (
    error_vs_snr,
    error_vs_users,
    paired_differences,
    quantity_vs_axis,
    rate_vs_largest_subnetwork,
    rate_vs_snr,
    rate_vs_users,
    time_vs_users,
)
from pipeline._report.distributions import rate_cdf, rate_cdf_by
from pipeline._report.maps import clustering_maps, network_map

__all__ = [
    "clustering_maps",
    "error_vs_snr",
    "error_vs_users",
    "network_map",
    "paired_differences",
    "quantity_vs_axis",
    "rate_cdf",
    "rate_cdf_by",
    "rate_vs_largest_subnetwork",
    "rate_vs_snr",
    "rate_vs_users",
    "time_vs_users",
]
