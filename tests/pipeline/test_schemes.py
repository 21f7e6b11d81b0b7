"""`sweep.scheme`: named sets of keys as one axis."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import pipeline
from pipeline._report.style import render
from tests.support import SMALL, assert_not_recomputed

pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
SCHEMES = {
    "RZF": {},
    "LP-MMSE": {"precoder": "p_mmse", "processing": "local", "pilots": {"count": 5}},
    "20 x 2.0": {"network": {"station_count": 20, "antennas": 2, "spread_deg": 15}},
    "noisy": {"noise_dbm": -60, "network.shadowing_db": 4, "seed": 3},
}
TWO = {"A": {"precoder": "mr"}, "B": {"link": "uplink"}}
DATASET = ["users=all", "store.per_user=true"]


def run(schemes, *overrides):
    return pipeline.run([{"sweep": {"scheme": schemes}}, *SMALL, *overrides]).load()


@pytest.mark.parametrize("kind", [[], DATASET], ids=["means", "dataset"])
@pytest.mark.slow
def test_a_cell_of_a_scheme_equals_a_plain_runs_to_the_last_bit(kind):
    kind = [*kind, "pathloss=three_slope"]
    ds = run(SCHEMES, *kind)
    assert ds.precoder.values.tolist() == ["by_scheme"]
    assert (ds.status == 1).all()
    for number, (name, keys) in enumerate(SCHEMES.items()):
        keys = dict(keys)
        keys["sweep.precoder"] = keys.pop("precoder", "rzf")
        given = [one for one in SMALL if "beta" not in one or "network" not in keys]
        plain = pipeline.run([keys, *given, *kind, f"output=plain{number}"]).load()
        for variable in ("rate", "sample_rate"):
            assert_array_equal(ds[variable].sel(scheme=name), plain[variable])
        nets = (
            pipeline.load_network("out", scheme=name, realization=1),
            pipeline.load_network(f"plain{number}", realization=1),
        )
        assert_array_equal(*(net.gains() for net in nets))


def test_schemes_join_a_store_later_and_samples_grow():
    before = run({"B": TWO["B"]})
    after = run(TWO)
    assert_array_equal(before.seconds, after.seconds.sel(scheme=["B"]))
    more = pipeline.run(["out", "+sweep.scheme.R-ZF={precoder: rzf}", "sweep.fading_samples=6"])
    fresh = run(TWO | {"R-ZF": {}}, "sweep.fading_samples=6", "output=fresh")
    xr.testing.assert_equal(more.rate, fresh.rate)


def test_the_cells_of_a_store_without_schemes_become_the_scheme_default():
    before = pipeline.run(SMALL).load()
    after = run(TWO)
    assert after.scheme.values.tolist() == ["A", "B", "default"]
    assert_array_equal(before.seconds, after.seconds.sel(scheme="default"))
    assert_not_recomputed(after, pipeline.run(SMALL))
    assert pipeline.load_network("out", realization=0).K == 20


@pytest.mark.parametrize(
    ("later", "more", "message"),
    [
        ({"A": {"precoder": "zf"}}, [], "precoder in the scheme 'A': 'mr' in the store, 'zf' now"),
        ({"B": {}}, [], "link in the scheme 'B': 'uplink' in the store, 'downlink' now"),
        ({"B": TWO["B"]}, ["sweep.precoder=mr"], "precoder in the scheme 'B'"),
        ({"C": {}}, ["sweep.link=[uplink,downlink]"], "link both as an axis and in the scheme 'B'"),
        ({"C": {}}, ["sweep.precoder=[mr,zf]"], "cannot share a store"),
    ],
)
def test_a_name_keeps_its_meaning(later, more, message):
    before = run(TWO)
    with pytest.raises(pipeline.InputError, match=message):
        run(later, *more)
    assert_not_recomputed(before, run({"A": {"precoder": "mr", "link": "downlink"}}))


@pytest.mark.parametrize(
    ("schemes", "more", "message"),
    [
        (["A", "B"], [], "must name from 1 to 200 sets of keys"),
        ({"A": "mr"}, [], "'A': it must be a set of keys"),
        ({"A": {"precodr": "mr"}}, [], "'A': unknown key 'precodr'. Did you mean 'precoder'"),
        ({"A": {"K": 30}}, [], "K is shared by all schemes"),
        ({"A": {"link": "sideways"}}, [], "'A': link"),
        ({"A": {"link": ["uplink"]}}, [], "link must have one value"),
        ({"A": {"link": "uplink"}}, ["sweep.link=[uplink]"], "also the axis sweep.link"),
        ({"A": {"users": "central"}}, DATASET, "needs users=all"),
        ({"A": {"pathloss.slop": 1}}, [], "'A': unknown key 'pathloss.slop'"),
        ({"A\nB": {}}, [], "line break"),
        (TWO, ["sweep.precoder=[rzf,zf]"], "'B' must name its precoder"),
        ({"A": TWO["A"]}, ["sweep.precoder=zf"], "sweep.precoder is set by sweep.scheme"),
    ],
)
def test_bad_schemes_are_refused(schemes, more, message):
    with pytest.raises(pipeline.InputError, match=message):
        run(schemes, *more)


def test_keys_that_do_not_go_together_make_only_that_scheme_infeasible():
    ds = run({"good": {}, "bad": {"bound": "estimated"}}, "sweep.precoder=[rzf,mmse]")
    assert (ds.status.sel(scheme="good") == 1).all()
    assert (ds.status.sel(scheme="bad") == 2).all()


def test_idle_keys_are_judged_over_all_schemes(cli):
    schemes = "sweep.scheme={A: {precoder: mr, alpha: 2, bound: hardening}, B: {bound: ergodic}}"
    planned = cli("plan", schemes, "regularizer=1e-9", "allocation=equal", "bound=hardening").out
    assert "bound changes no cell: every scheme sets it" in planned
    assert "regularizer changes" not in planned
    planned = cli("plan", "sweep.scheme={A: {precoder: mr, alpha: 2}, B: {}}").out
    assert "in the scheme 'A', alpha changes no cell" in planned


@pytest.mark.slow
def test_shards_and_runs_of_other_schemes_merge():
    for shard in (1, 2):
        run(TWO, f"shard={shard}/2", f"output=part{shard}")
    run({"C": {"network.antennas": 2}}, "output=part3")
    merged = pipeline.merge(["part3", "part1", "part2"], "merged").load()
    whole = run(TWO | {"C": {"network.antennas": 2}})
    xr.testing.assert_equal(merged.rate, whole.rate)
    assert_not_recomputed(merged, pipeline.run("merged"))
    run({"A": {"precoder": "zf"}}, "output=other")
    with pytest.raises(pipeline.InputError, match="in the scheme 'A'"):
        pipeline.merge(["out", "other"], "both")


@pytest.mark.slow
def test_names_stay_text(cli):
    names = ["=1+1", "<b>a&b</b>", "$x_1^$ 5% \\y", "${seed}, v1.2", "400"]
    keys = [{"power_w": 1 + place, "noise_dbm": -70} for place in range(len(names))]
    ds = run(dict(zip(names, keys, strict=True)), *DATASET)
    assert ds.scheme.values.tolist() == sorted(names)
    assert_not_recomputed(ds, pipeline.run("out"))
    assert cli("report", "out").status == 0
    page = Path("out/report.html").read_text()
    assert "<b>a" not in page
    assert "&lt;b&gt;a&amp;b" in page
    assert r"\$x\_1\textasciicircum{}\$ 5\%" in Path("out/tables/difference_scheme.tex").read_text()
    assert "'=1+1" in set(pd.read_csv("out/tables/rate.csv").scheme)
    assert set(json.loads(ds.attrs["config"])["sweep"]["scheme"]) == set(names)
    assert render(pipeline.plots.quantity_vs_axis(ds, "scheme"), "png")
    assert np.isfinite(pipeline.difference_table(ds, "scheme", "400").difference).all()
