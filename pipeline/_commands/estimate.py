"""`sere estimate`: one deployment, with no store and no cluster."""

import warnings
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

import sere
from pipeline._config.inputs import load_pathloss
from pipeline._config.schema import METHODS, MONTE_CARLO, OPTIMIZED, PRECODERS
from pipeline._errors import InputError, RunError, as_input_error
from pipeline._store.folder import Folder
from sere._internal import PATHLOSS_MODELS, PathLoss, checks

_FILES = ("rates.csv", "summary.txt", "map.png", "map.pdf")


def _pathloss(name: str | None) -> PathLoss | None:
    if name is None:
        return None
    if "." in name:
        return load_pathloss({"_target_": name})
    model: PathLoss = PATHLOSS_MODELS[checks.choice("--pathloss", name, PATHLOSS_MODELS)]()
    return model


def _compute(options: Namespace) -> tuple[sere.Network, sere.Estimate | sere.Simulation]:
    method = checks.choice("--method", options.method, METHODS)
    precoder = checks.choice("--precoder", options.precoder, PRECODERS)
    if not options.gains and not (options.users and options.stations):
        raise ValueError("give --users FILE and --stations FILE, or --gains FILE")
    names = ("antennas", "gains", "gains_unit", "gains_variable", "shadowing_db")
    model = {name: getattr(options, name) for name in names}
    net = sere.Network.from_files(
        options.users,
        options.stations,
        options.M,
        options.seed,
        pathloss=_pathloss(options.pathloss),
        **model,
    )
    keywords: dict[str, Any] = {"noise_w": options.noise_w, "power_w": options.power_w}
    if precoder == OPTIMIZED:
        best = sere.optimize(net, **keywords)
        keywords |= {"alpha": best.alpha, "power_w": best.power_w}
    else:
        keywords["precoder"] = precoder
    if method == MONTE_CARLO:
        return net, sere.simulate(
            net, options.samples, options.seed, threads=options.threads, **keywords
        )
    return net, sere.estimate(net, method, threads=options.threads, **keywords)


def _per_user(net: sere.Network, result: sere.Estimate | sere.Simulation) -> pd.DataFrame:
    columns: dict[str, Any] = {"user": result.users, "subnetwork": net.user_subnetwork}
    if net.users_m is not None:
        columns["x_m"], columns["y_m"] = net.users_m.T
    names = ("rate", "stderr", "signal_w", "intra_w", "inter_w")
    return pd.DataFrame(
        columns | {name: getattr(result, name) for name in names if hasattr(result, name)}
    )


def _summary(options: Namespace, net: sere.Network, result: sere.Estimate | sere.Simulation) -> str:
    low, median, high = np.quantile(result.rate, [0.05, 0.5, 0.95])
    spread = f" +/- {result.mean_stderr:.3f}" if isinstance(result, sere.Simulation) else ""
    lines = [
        f"{net.K:,} users, {len(net.antennas):,} stations, {net.N:,} antennas, M={net.M}",
        f"{options.method}, {options.precoder}",
        f"mean rate {result.rate.mean():.3f}{spread} bit/s/Hz",
        f"5th percentile {low:.3f}, median {median:.3f}, 95th percentile {high:.3f}",
        "",
        "subnetwork   users  antennas  mean rate",
    ]
    users = np.bincount(net.user_subnetwork, minlength=net.M)
    antennas = np.bincount(net.station_subnetwork, net.antennas, net.M).astype(int)
    totals = np.bincount(net.user_subnetwork, result.rate, net.M)
    for m in range(net.M):
        mean = f"{totals[m] / users[m]:.3f}" if users[m] else "n/a"
        lines.append(f"{m:>10}{users[m]:>8}{antennas[m]:>10}{mean:>11}")
    if crowded := int((users >= np.maximum(antennas, 1)).sum()):
        lines += ["", f"{crowded} subnetworks have no spare antennas; is --antennas right?"]
    return "\n".join(lines) + "\n"


def main(options: Namespace) -> int:
    folder = Folder(options.output)
    with folder.explained("Choose another --output.", InputError):
        if not options.overwrite and (present := [name for name in _FILES if folder.exists(name)]):
            raise InputError(
                f"{folder}/{present[0]} exists; choose another --output, or add --overwrite"
            )
    try:
        with as_input_error(), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            net, result = _compute(options)
    except sere.ConvergenceError as error:
        raise RunError(str(error)) from None
    summary = _summary(options, net, result) + "".join(
        f"\nWarning: {one.message}\n" for one in caught
    )
    print(summary)

    contents: list[str | bytes] = [_per_user(net, result).to_csv(index=False), summary]
    if net.users_m is not None:
        from pipeline._report.maps import rate_map
        from pipeline._report.style import render

        figure = rate_map(net, result.rate)
        contents += [render(figure, "png"), render(figure, "pdf")]
    with folder.explained("Choose another --output.", InputError):
        for name, content in zip(_FILES, contents, strict=False):
            folder.write(name, content)
    print(f"Wrote {', '.join(_FILES[: len(contents)])} to {folder}")
    return 0
