"""A sweep's defaults, and what its tables and figures make of them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose

import pipeline
import sere
from pipeline import plots
from pipeline._runs.requests import compose
from tests.sere.test_defaults import lone_rate
from tests.support import assert_not_recomputed, run

PAPERS = ["sere", "sere_corrected", "monte_carlo"], "central", [4, 9], "ThreeSlope"
OVER_BETA = ["auto"], "all", [1], "ThreeSlope"
USUAL = ["auto"], "all", [1], "LogDistance"


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ("", PAPERS),
        ("precoder=[zf,rzf_optimized] network.shadowing_db=8 power_w=2 noise_dbm=-94", PAPERS),
        ("link=uplink", OVER_BETA),
        ("precoder=[rzf,mr]", OVER_BETA),
        ("pilots=10", OVER_BETA),
        ("sweep.pilots=[null,10]", OVER_BETA),
        ("network.spread_deg=10", OVER_BETA),
        ("allocation=rules.mine", OVER_BETA),
        ("sweep.scheme={a:{precoder:rzf},b:{processing:local}}", OVER_BETA),
        ("network.station_count=100", USUAL),
        ("network=sites network.stations=sites.csv", USUAL),
        ("link=uplink precoder=p_mmse pilots.count=10 K=40 network.station_count=100", USUAL),
        (
            "network.station_count=9 methods=sere users=central M=2",
            (["sere"], "central", [2], USUAL[3]),
        ),
        ("network.station_count=9 pathloss=three_slope", OVER_BETA),
        ("experiment=paper_rzf link=uplink", (["auto"], "all", [4, 9, 16], "ThreeSlope")),
    ],
)
def test_the_papers_protocol_stays_with_the_papers_study(keys, expected):
    config = compose(keys.split())[0].config
    law = config.pathloss["_target_"].rpartition(".")[2]
    assert (config.methods, config.users, config.sweep.M, law) == expected


def test_a_sweep_has_the_networks_of_the_front_door():
    keys = {"K": 5, "network.station_count": 7, "network.antennas": 2, "sweep.realizations": 1}
    pipeline.run(keys | {"cluster": "serial", "output": "out"})
    seed = pipeline.cell_seed(0, beta=0, K=5, realization=0)
    ours = sere.Network.random(users=5, stations=7, antennas=2, seed=seed)
    assert_allclose(pipeline.load_network("out").gains(), ours.gains())


def one_link():
    np.save("gain.npy", [[1e-11]])
    network = [
        "network=sites",
        "network.gains=gain.npy",
        "network.gains_unit=linear",
        "network.gains_axes=[user,station]",
    ]
    how = ["cluster=serial", "sweep.realizations=1", "rtol=0.005", "output=out"]
    return [*network, "network.antennas=2", *how]


def test_sere_estimate_is_measured(cli):
    printed = cli("estimate", *one_link()).out
    assert "auto (" in printed
    assert "ergodic bound, perfect channel knowledge, given gains" in printed
    assert_allclose(pd.read_csv("out/rates.csv").rate, lone_rate(10, 2), rtol=0.01)


@pytest.mark.parametrize("way", ["at once", "added later", "by schemes", "printed and edited"])
def test_more_power_raises_the_rate(way, cli):
    keys, powers = one_link(), "sweep.power_w=[0.1,1,10]"
    if way == "added later":
        before, keys = pipeline.run(keys).load(), ["out"]
    elif way == "by schemes":
        powers = "sweep.scheme={a:{power_w:0.1},b:{power_w:1},c:{power_w:10}}"
    elif way == "printed and edited":
        Path("mine.yaml").write_text(cli("config", *keys).out)
        keys = ["mine.yaml"]
    ds = pipeline.run([*keys, powers]).load()
    assert_allclose(ds.rate.squeeze(), [lone_rate(snr, 2) for snr in (1, 10, 100)], rtol=0.01)
    if way == "added later":
        assert_not_recomputed(
            before.squeeze("snr_db", drop=True),
            ds.sel(power_w=1, drop=True).squeeze("snr_db", drop=True),
        )
        assert pipeline.run(one_link()).rate.size == 3


def test_a_given_snr_still_sets_the_noise():
    ds = pipeline.run([*one_link(), "sweep.power_w=[0.1,10]", "snr_db=120"])
    assert_allclose(ds.rate.squeeze(), lone_rate(10, 2), rtol=0.01)


@pytest.mark.parametrize(
    "keys", ["power_w=1", "sweep.power_w=[1,2]", "sweep.scheme={a:{power_w:2}}"]
)
def test_power_w_is_refused_in_a_sweep_of_uplinks(keys):
    with pytest.raises(pipeline.InputError, match="uplink_power_w"):
        run("link=uplink", keys)


def test_beside_a_downlink_it_is_that_ones():
    assert (run("sweep.link=[uplink,downlink]", "power_w=2").status == 1).all()


def titles(figure):
    words = [figure.get_suptitle(), *(axes.get_title() for axes in figure.axes)]
    return " ".join(" ".join(words).split())


@pytest.mark.parametrize("users", ["central", "all"])
@pytest.mark.slow
def test_every_table_and_figure_says_where_only_central_users_are_rated(users, cli):
    ds = run(f"users={users}", "sweep.K=[20,30]", "sweep.precoder=[rzf,zf]", "snr_db=[110,120]")
    cli("report", "out"), cli("export", "out", "all.csv")
    files = [*Path("out/tables").iterdir(), Path("all.csv")]
    texts = [path.read_text() for path in files]
    figures = [getattr(plots, name)(ds) for name in plots.__all__ if "_vs_users" in name]
    figures += [plots.rate_vs_snr(ds), plots.error_vs_snr(ds), plots.quantity_vs_axis(ds, "K")]
    texts += map(titles, [*figures, plots.paired_differences(ds, "precoder")])
    assert {"central" in text for text in texts} == {users == "central"}


def uplink_mr_rate(net):
    """Under the hardening bound, with known channels and single antennas."""
    gains = 0.1 * net.gains() / 1e-12
    total = gains.sum(axis=1)
    return np.log2(1 + total**2 / (gains @ gains.sum(axis=0) + total))


def test_tables_and_figures_take_the_bias_off_and_lead_with_the_exact_method(cli):
    keys = ["link=uplink", "precoder=mr", "bound=hardening", "M=1", "K=8", "store.per_user=true"]
    keys.append("users=all")
    ds = run(
        *keys,
        "sweep.realizations=60",
        "sweep.fading_samples=16",
        "sweep.prelog=[0.5,1]",
        tables=True,
    )
    nets = (pipeline.load_network("out", realization=i) for i in range(60))
    true = np.mean([uplink_mr_rate(net) for net in nets])
    simulated, whole = ds.sel(estimator="monte_carlo"), {"prelog": 1}
    stored = float(simulated.rate.sel(whole).mean())
    assert stored > 1.05 * true
    users = pipeline.open_results("out", "users").sel(estimator="monte_carlo").load()
    found = [
        pipeline.rate_table(simulated.sel(whole)).rate.item(),
        2 * pipeline.difference_table(simulated, "prelog").difference.item(),
        pipeline.rate_table(users.sel(whole), "sum_rate").rate.item() / 8,
        plots.quantity_vs_axis(simulated, "prelog").axes[0].lines[0].get_ydata()[1],
    ]
    assert np.abs(np.array(found, float) - true).max() < (stored - true) / 3
    median = pipeline.percentile_table(users.sel(whole), 50).rate.item()
    assert_allclose(
        median,
        (users.rate - users.bias).clip(min=0).sel(whole).median(["user", "realization"]).item(),
    )

    table = pipeline.latex_table(ds.sel(whole), digits=3)
    assert f"${true:.3f}$" in table
    assert "by SERE" in table
    assert pd.read_csv("out/tables/rate.csv").method[0] == "sere"
    cli("report", "out")
    assert f"to {true:.2f} (prelog = 1) bit/s/Hz, by SERE." in Path("out/report.html").read_text()


def test_each_row_of_the_latex_table_has_its_own_best_method():
    ds = run("link=uplink", "bound=hardening", "sweep.precoder=[mr,rzf]")
    rows = [line for line in pipeline.latex_table(ds).splitlines() if "$" in line and "&" in line]
    assert [row.split(" & ")[:2] for row in rows] == [["MR", "SERE"], ["RZF", "Monte Carlo"]]


def test_a_laws_own_shadowing_is_the_default_and_an_axis_replaces_it():
    keys = "pathloss=umi", "pathloss.line_of_sight=never", "K=60", "sweep.realizations=1"
    run(*keys)
    run(*keys, "sweep.network.shadowing_db=[0,3]")
    gains_db = {
        spread: 10 * np.log10(pipeline.load_network("out", network_shadowing_db=spread).gains())
        for spread in (None, 0, 3)
    }
    assert_allclose(
        [np.std(gains_db[one] - gains_db[0]) for one in (None, 3)], [7.82, 3], rtol=0.03
    )


@pytest.mark.parametrize(
    ("keys", "noise"),
    [
        ("", "SNR 120 dB"),
        ("link=uplink", "noise -90 dBm"),
        ("station_power_w=0.1 snr_db=100", "noise -70 dBm"),
        ("sweep.link=[uplink,downlink]", "noise -90 dBm"),
    ],
)
def test_a_caption_names_the_law_and_no_snr_of_a_watt_that_nobody_sends(keys, noise):
    sizes = "K=4 network.station_count=8 sweep.realizations=2 rtol=0.1 cluster=serial output=out"
    ds = pipeline.run([*sizes.split(), *keys.split()])
    for caption in (Path("out/tables/rate.md").read_text(), pipeline.latex_table(ds)):
        assert noise in caption.replace("$-$", "-")
        assert "LogDistance path loss" in caption
    texts = plots.quantity_vs_axis(ds, "K").findobj(Text)
    assert noise in " ".join(one.get_text() for one in texts).replace("\n", " ")
