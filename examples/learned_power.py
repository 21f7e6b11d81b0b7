"""A neural power controller, trained through `moments.rate` and judged on unseen networks.

Needs PyTorch: pip install "sere[torch]". Run it as: python examples/learned_power.py
"""

import argparse
from functools import partial

import numpy as np
import torch

import pipeline
import sere

SETTING = {
    "methods": "sere_corrected",
    "users": "all",
    "bound": "hardening",
    "noise_dbm": -94,
    "serving": "dcc",
    "station_power_w": 0.2,
    "pilots.count": 5,
    "pathloss": "log_distance",
    "network": {"side_m": 500, "shadowing_db": 4, "station_count": 25, "antennas": 4},
    "store.per_user": True,
    "sweep": {"M": 1, "K": 15, "precoder": "mr"},
}


class Controller(torch.nn.Module):
    """A few steps, each of which changes every user's watts by one shared network."""

    def __init__(self, width: int = 32, steps: int = 3) -> None:
        super().__init__()
        linear, relu = torch.nn.Linear, torch.nn.ReLU
        self.steps = torch.nn.ModuleList(
            torch.nn.Sequential(
                linear(4, width), relu(), linear(width, width), relu(), linear(width, 1)
            )
            for _ in range(steps)
        )

    def forward(self, moments: sere.Moments) -> torch.Tensor:
        arrays = moments.signal, moments.interference, moments.limit_share, moments.power_w
        signal, interference, share, watts = (torch.tensor(one).float() for one in arrays)
        for step in self.steps:
            floor = (interference @ watts[..., None])[..., 0] + 1
            harm = (interference / floor[..., None]).sum(dim=-2) * watts
            pressure = (share @ moments.load(watts)[..., None] ** 8)[..., 0] * watts
            features = torch.stack([signal * watts / floor, floor, harm, pressure], dim=-1)
            watts = watts * torch.exp(3 * torch.tanh(step(torch.log(features + 1e-6) / 5)[..., 0]))
            watts = watts / moments.load(watts).amax(dim=-1, keepdim=True)
        return watts


def train(dataset: str, epochs: int) -> Controller:
    torch.manual_seed(0)
    model = Controller()
    optimizer = torch.optim.Adam(model.parameters(), 3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)
    for epoch in range(epochs):
        for moments in pipeline.moment_batches(dataset, 32, shuffle=epoch):
            optimizer.zero_grad()
            (-moments.rate(model(moments)).mean()).backward()
            optimizer.step()
        schedule.step()
    return model


def learned(
    net: sere.Network, moments: sere.Moments, rng: np.random.Generator, *, model: Controller
) -> np.ndarray:
    with torch.no_grad():
        return model(moments).numpy()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", type=int, default=2000, help="to train on")
    parser.add_argument("--epochs", type=int, default=30)
    parser.add_argument("--output", default="outputs/learned_power")
    options = parser.parse_args()

    dataset, judged = f"{options.output}/training", f"{options.output}/judged"
    kept = {"output": dataset, "store.moments": True, "sweep.realizations": options.networks}
    pipeline.run([SETTING, kept])
    model = train(dataset, options.epochs)

    schemes = {name: {"allocation": name} for name in ("equal", "fractional", "sum_rate")}
    schemes["learned"] = {"allocation": partial(learned, model=model)}
    unseen = {"output": judged, "seed": 1, "sweep.realizations": max(options.networks // 10, 10)}
    pipeline.run([SETTING, unseen, {"sweep.scheme": schemes}])

    users = pipeline.open_results(judged, "users")
    print(pipeline.rate_table(users, "sum_rate")[["scheme", "rate", "ci_low", "ci_high"]])
    figure = pipeline.plots.paired_differences(users, "scheme", "equal", "sum_rate")
    figure.savefig(f"{options.output}/sum_rate.png", dpi=200)


if __name__ == "__main__":
    main()
