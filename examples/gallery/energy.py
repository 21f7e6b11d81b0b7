"""Switching stations off. Replace the example values of the power model with your hardware's."""

import json
import sys

import numpy as np

import pipeline
import sere

STATIONS, ANTENNAS = 100, 4
AMPLIFIER_EFFICIENCY, WATTS_AN_ANTENNA, WATTS_A_FRONTHAUL, WATTS_A_GBIT_S = 0.4, 0.2, 0.825, 0.25


def drop(K: int, seed: int, active_stations: int) -> sere.Network:
    """The stations stay on that carry the largest shares of the users' gains."""
    square = {"side_m": 1000, "wrap_around": True, "antennas": ANTENNAS}
    loss = {"pathloss": sere.pathloss.LogDistance(), "shadowing_db": 4}
    gains = sere.Network.random(1, STATIONS * ANTENNAS / K, K, seed, **square, **loss).gains()
    worth = (gains / gains.sum(axis=1, keepdims=True)).sum(axis=0)
    active = np.sort(np.argsort(-worth)[:active_stations])
    return sere.Network.from_gains(gains[:, active], antennas=ANTENNAS)


def fronthaul(result: sere.MeasuredRates, context: sere.Context) -> float:
    """Each station gets the data of the users that it serves."""
    return context.model["bandwidth_hz"] * (result.rate @ context.serving).sum() / 1e9


def efficiency(net: sere.Network, result: sere.MeasuredRates, context: sere.Context) -> float:
    watts = result.station_power_w.sum() / AMPLIFIER_EFFICIENCY + WATTS_AN_ANTENNA * net.N
    watts += WATTS_A_FRONTHAUL * len(net.antennas) + WATTS_A_GBIT_S * fronthaul(result, context)
    return context.model["bandwidth_hz"] * result.rate.sum() / watts / 1e6


fronthaul.units, efficiency.units = "Gbit/s", "Mbit/J"


if __name__ == "__main__":
    ds = pipeline.run(["examples/gallery/energy.yaml", *sys.argv[1:]])
    folder = json.loads(ds.attrs["config"])["output"]
    figure = pipeline.plots.quantity_vs_axis(
        ds, "own.active_stations", "efficiency", color="scheme"
    )
    figure.savefig(f"{folder}/energy.pdf")
    figure.savefig(f"{folder}/energy.png", dpi=200)
    print(pipeline.latex_table(ds.sel(own_active_stations=20)))
