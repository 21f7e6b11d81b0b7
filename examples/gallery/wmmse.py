"""WMMSE beamforming for the sum rate (Shi, Razaviyayn, Luo and He, 2011), and outage."""

import json
import sys

import numpy as np

import pipeline
import sere


def wmmse(estimates: np.ndarray, context: sere.Context, steps: int = 30) -> np.ndarray:
    """Under one limit on the sum of all watts. `estimates` are over the noise's amplitude."""
    watts, users = context.model["power_w"], np.eye(estimates.shape[1])
    gram = estimates.conj() @ estimates.swapaxes(1, 2)  # every beam is a mix of the channels
    mix = np.linalg.inv(gram + users * len(users) / watts)
    mix /= np.sqrt(_beam_watts(mix, gram))[:, None]  # it starts from RZF with equal powers
    for _ in range(steps):
        mix = _with_watts(mix, gram, watts)
        heard = gram @ mix  # (sample, user, beam)
        own, total = np.einsum("skk->sk", heard), (abs(heard) ** 2).sum(axis=2) + 1
        receiver, weight = own / total, total / (total - abs(own) ** 2)
        care = weight * abs(receiver) ** 2
        loading = care.sum(axis=1)[:, None, None] / watts * users
        mix = np.linalg.solve(
            care[..., None] * gram + loading, (weight * receiver)[..., None] * users
        )
    return _with_watts(mix, gram, watts).swapaxes(1, 2) @ estimates


def _beam_watts(mix: np.ndarray, gram: np.ndarray) -> np.ndarray:
    return np.einsum("skb,skb->sb", mix.conj(), gram @ mix).real


def _with_watts(mix: np.ndarray, gram: np.ndarray, watts: float) -> np.ndarray:
    return mix * np.sqrt(watts / _beam_watts(mix, gram).sum(axis=1))[:, None, None]


wmmse.takes_batches = True


def outage(
    net: sere.Network, result: sere.Simulation, context: sere.Context, threshold_db: float = 0.0
) -> np.ndarray:
    """Each user's chance of an SINR under the threshold, in the very samples of the cell."""
    sinr = sere.simulate(net, result.samples, context.seed, keep_sinr=True, **context.model).sinr
    return 100 * (sinr < 10 ** (threshold_db / 10)).mean(axis=0)


outage.units = "%"


if __name__ == "__main__":
    ds = pipeline.run(["examples/gallery/wmmse.yaml", *sys.argv[1:]])
    folder = json.loads(ds.attrs["config"])["output"]
    for quantity in ("rate", "outage"):
        figure = pipeline.plots.quantity_vs_axis(ds, "snr_db", quantity, color="scheme")
        figure.savefig(f"{folder}/wmmse_{quantity}.pdf")
        figure.savefig(f"{folder}/wmmse_{quantity}.png", dpi=200)
