"""`sere estimate`: one network, with no store and no cluster."""

import re
import warnings
from argparse import ArgumentParser, Namespace
from dataclasses import MISSING
from typing import Any

import numpy as np
import pandas as pd

import sere
from pipeline._axes import METHOD, REALIZATION, axis_of
from pipeline._config.compose import Request
from pipeline._config.interpolation import concealed, escaped
from pipeline._config.schema import AUTO, MODEL_KEYS, NOISE_KEYS, declared
from pipeline._config.settings import model_of, model_on
from pipeline._errors import InputError, RunError, as_input_error
from pipeline._runs.files import write_files
from pipeline._runs.requests import compose, prepare
from pipeline._store.folder import Folder
from pipeline._study.study import Study, Values
from sere._internal import CHOICES, METHODS, Rates, how_found

_FILES = ("rates.csv", "summary.txt", "map.png", "map.pdf")
_FLAGS = {name: one for name, one in declared("sites").items() if one.key.flag}
_ARGPARSE_OPTIONS: dict[str, dict[str, Any]] = {
    "network.where": {"action": "append"},
    "network.heights": {"nargs": "?", "const": True},
    "network.merge_sites": {"action": "store_const", "const": True},
}
_DEFAULTS = {"methods": [AUTO], "users": "all", "output": "outputs/estimate"}
_TABLES = ("users", "stations", "position", "crs", "heights", "near", "where", "merge_sites")
_GROUPS = {
    "tables of users and stations": tuple(f"network.{start}" for start in _TABLES),
    "a file of gains": ("network.gains",),
    "a file of correlation matrices": ("network.correlation",),
    "a file of channels": ("network.channels", "network.user_antenna"),
    "the network": ("network.", "sweep.M", "sweep.K", "clustering"),
    "the model": (*MODEL_KEYS, "sweep.precoder"),
    "the estimate": ("",),
}
"""Of the help, with how their keys start. A key joins the first that fits."""


def add_flags(command: ArgumentParser) -> None:
    """Those of config keys are declared with their keys."""
    groups = {title: command.add_argument_group(title) for title in _GROUPS}
    for name, (key, default) in _FLAGS.items():
        default, words = _DEFAULTS.get(name, default), key.flag.split()
        default = default[0] if isinstance(default, list) else default
        is_shown = name != "sweep.K" and default is not False and default not in (None, MISSING)
        title = next(title for title, starts in _GROUPS.items() if name.startswith(starts))
        groups[title].add_argument(
            *(word for word in words if word.startswith("-")),
            dest=name,
            metavar=words[-1],
            help=_for_a_flag(key.meaning) + f" ({default})" * is_shown,
            **_ARGPARSE_OPTIONS.get(name, {}),
        )
    network, model, rest = (groups[f"the {what}"] for what in ("network", "model", "estimate"))
    laws = f"{', '.join(CHOICES['pathloss'])} or module.function (log_distance)"
    network.add_argument("--pathloss", metavar="MODEL", help=laws)
    network.add_argument("--setup", type=int, metavar="I", help="which of a file's setups, from 0")
    model.add_argument("--noise-w", type=float, metavar="W", help="the noise power (1e-12)")
    rest.add_argument("--threads", type=int, default=1, metavar="N", help="cores to use (1)")
    rest.add_argument("--overwrite", action="store_true", help="replace an earlier estimate")


def _for_a_flag(meaning: str) -> str:
    """Without what only Python can give."""
    plain = re.sub(r"; a scalar, or one each| Or give a boolean.*", "", meaning)
    return plain.replace("`", "").replace('"', "").rstrip(".")


def _request(options: Namespace) -> Request:
    """The flags are a layer under the overrides. What neither sets suits one network."""
    flags = {key: vars(options)[key] for key in _FLAGS}
    samples = flags["sweep.fading_samples"]
    if conditions := flags["network.where"]:
        if not all("=" in one for one in conditions):
            raise InputError("--where takes COLUMN=VALUE, as in --where operator=A")
        pairs = [one.split("=", 1) for one in conditions]
        flags["network.where"] = {name: [v for n, v in pairs if n == name] for name, _ in pairs}
    flags = {key: escaped(value) for key, value in flags.items() if value is not None}
    if any(f"network.{key}" in flags for key in ("users", "stations", "gains", "channels")):
        flags["network.kind"] = "sites"
    elif not options.arguments:
        raise InputError(
            "give --users FILE and --stations FILE, or --gains FILE, or --channels FILE, or "
            "overrides"
        )
    if options.noise_w is not None:
        if not 0 < options.noise_w < np.inf:
            raise InputError(f"--noise-w must be positive, not {options.noise_w}")
        if "noise_dbm" in flags or "bandwidth_hz" in flags:
            raise InputError("give the noise by only one of --noise-w, --noise-dbm, --bandwidth-hz")
        flags["noise_dbm"] = 10 * np.log10(options.noise_w) + 30
    noise_keys = dict.fromkeys((*NOISE_KEYS, "sweep.snr_db"))
    if flags.keys() & noise_keys:  # a flag also beats a file's other way to give the noise
        flags = noise_keys | flags
    if options.pathloss:
        flags["pathloss._target_" if "." in options.pathloss else "pathloss"] = options.pathloss
    request = compose([flags, *options.arguments], options.config_dir)[0]
    config, labels = request.config, request.config.axes()
    for key in ("methods", *(f"sweep.{key}" for key in (*labels, *config.swept))):
        dim = METHOD if key == "methods" else axis_of(key.removeprefix("sweep.")).dim
        if key in request.explicit and len(labels[dim]) > 1:
            raise InputError(
                f"{key} has several values, and this rates one network; use `sere run`"
            )
    config = config.on_axes(list(config.swept), {dim: one[:1] for dim, one in labels.items()})
    own: dict[str, Any] = {
        key: one for key, one in _DEFAULTS.items() if key not in request.explicit
    }
    if "sweep.fading_samples" not in request.explicit:
        own["sweep"] = config.sweep.model_copy(update={"fading_samples": 100})
    config = config.model_copy(update={"methods": config.methods[:1]} | own)
    if samples and config.meets_a_tolerance and "max_samples" not in request.explicit:
        config = config.model_copy(update={"max_samples": config.sweep.fading_samples})
    return request._replace(config=config)


def _values(options: Namespace, request: Request, study: Study) -> Values:
    files, given = study.deployment, request.explicit
    if files and files.K is None and "sweep.K" not in given and request.home is None:
        raise InputError("give --users FILE, or --K for that many users dropped over the stations")
    values = study.values({dim: labels[0] for dim, labels in study.labels.items()})
    count = 1 if files is None or files.setups is None else len(files.setups)
    if options.setup not in range(count) and (count > 1 or options.setup is not None):
        raise InputError(f"give --setup from 0 to {count - 1}, or rate all setups with `sere run`")
    values[REALIZATION] = options.setup or 0
    return values


def _compute(study: Study, values: Values, threads: int) -> tuple[sere.Network, Rates]:
    seed = values["seed"]
    net = study.network_from(values, seed)
    model = model_on(net, values, model_of(values, study.functions))
    keywords: dict[str, Any] = model.keywords() | {"threads": threads}
    keywords["subnetwork"] = net.central if values["users"] == "central" else None
    if METHODS[values[METHOD]].meets_a_tolerance:
        rtol, user_rtol, samples = study.config.tolerance
        return net, sere.rates(net, rtol, seed, user_rtol, samples, **keywords)
    if METHODS[values[METHOD]].draws_samples:
        return net, sere.simulate(net, study.config.sweep.fading_samples, seed, **keywords)
    return net, sere.estimate(
        net, values[METHOD], iterations=values["solver.iterations"], **keywords
    )


def _per_user(net: sere.Network, result: Rates, general: bool) -> pd.DataFrame:
    columns: dict[str, Any] = {
        "user": result.users,
        "subnetwork": net.user_subnetwork[result.users],
    }
    if net.users_m is not None:
        columns["x_m"], columns["y_m"] = net.users_m[result.users].T
    names: tuple[str, ...] = ("rate", "user_error", "stderr", "signal_w", "intra_w", "inter_w")
    names += ("user_power_w", "pilot", "bias") * general
    return pd.DataFrame(
        columns | {name: getattr(result, name) for name in names if hasattr(result, name)}
    )


def _summary(values: Values, net: sere.Network, result: Rates) -> str:
    low, median, high = np.quantile(result.rate, [0.05, 0.5, 0.95])
    spread = f" +/- {result.mean_stderr:.3f}" if isinstance(result, sere.Simulation) else ""
    if isinstance(result, sere.Simulation) and result.bias.any():
        spread += f" (with a bias of {result.bias.mean():+.3f})"
    how = values[METHOD]
    if isinstance(result, sere.MeasuredRates):
        spread = f" +/- {result.error:.3f} (95%)" if result.samples else ""
        how += f" ({how_found(result)})"
    rough = " (may be over 3% off)" if getattr(result, "rough_tail", False) else ""
    lines = [
        f"{net.K:,} users, {len(net.antennas):,} stations, {net.N:,} antennas, M={net.M}",
        f"{how}, {values['precoder']}, {result.setting}",
        f"mean rate {result.rate.mean():.3f}{spread} bit/s/Hz",
        f"5th percentile {low:.3f}{rough}, median {median:.3f}, 95th percentile {high:.3f}",
        "",
        "subnetwork   users  antennas  mean rate",
    ]
    users = np.bincount(net.user_subnetwork, minlength=net.M)
    antennas = np.bincount(net.station_subnetwork, net.antennas, net.M).astype(int)
    means = pd.Series(result.rate).groupby(net.user_subnetwork[result.users]).mean()
    for m in range(net.M):
        mean = f"{means[m]:.3f}" if m in means else "n/a"
        lines.append(f"{m:>10}{users[m]:>8}{antennas[m]:>10}{mean:>11}")
    if values["serving"] == "subnetwork" and (
        crowded := int((users >= np.maximum(antennas, 1)).sum())
    ):
        lines += ["", f"{crowded} subnetworks have no spare antennas; is --antennas right?"]
    return "\n".join(lines) + "\n"


def main(options: Namespace) -> int:
    request = _request(options)
    folder = Folder(request.config.output)
    with folder.explained("Choose another --output.", InputError):
        if not options.overwrite and (present := [name for name in _FILES if folder.exists(name)]):
            raise InputError(
                f"{folder}/{present[0]} exists; choose another --output, or add --overwrite"
            )
    try:
        with as_input_error(), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            study = prepare(request).variants[0]
            values = _values(options, request, study)
            net, result = _compute(study, values, options.threads)
    except sere.ConvergenceError as error:
        raise RunError(str(error)) from None
    if not len(result.users):
        raise InputError("the central subnetwork has no users; set users=all")
    messages = dict.fromkeys([*study.ignored_keys, *(str(one.message) for one in caught)])
    notes = list(dict.fromkeys([*study.notes(), *net.notes]))
    summary = (
        "".join(f"{line}\n" for line in notes)
        + _summary(values, net, result)
        + "".join(f"\nWarning: {one}\n" for one in messages if f"Warning: {one}" not in notes)
    )
    print(summary)

    contents: list[str | bytes] = [
        _per_user(net, result, study.is_general).to_csv(index=False),
        concealed(study.config, summary),
    ]
    if net.users_m is not None:
        from pipeline._report.maps import rate_map
        from pipeline._report.style import render

        rates = np.full(net.K, np.nan)
        rates[result.users] = result.rate
        figure = rate_map(net, rates)
        contents += [render(figure, "png"), render(figure, "pdf")]
    with folder.explained("Choose another --output.", InputError):
        names = write_files(folder, dict(zip(_FILES, contents, strict=False)))
    print(f"Wrote {', '.join(names)} to {folder}")
    return 0
