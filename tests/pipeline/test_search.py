"""`clustering=search` in sweeps."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pipeline
import sere
from pipeline import plots
from sere._network.parts import seed_of
from tests.support import assert_not_recomputed

pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
PLAIN = ["cluster=serial", "methods=sere", "users=all", "sweep.realizations=2", "output=out"]
DROPS = [*PLAIN, "sweep.M=3", "sweep.K=24", "sweep.beta=3", "network.shadowing_db=6"]


def sweep(*arguments):
    return pipeline.run(list(arguments)).load()


def test_its_keys_are_axes_and_give_the_librarys_partition():
    keys = ["sweep.search.max_users=[8,12]", "search.objective=mean_rate", "search.snr_db=100"]
    ds = sweep(*DROPS, "clustering=search", *keys)
    for limit in (8, 12):
        net = pipeline.load_network("out", realization=1, search_max_users=limit)
        expected = net.recluster(3, sere.Search(limit, "mean_rate", 100), seed_of(net))
        assert_array_equal(net.station_subnetwork, expected.station_subnetwork)
        assert limit - 4 < np.bincount(net.user_subnetwork).max() <= limit
        stored = ds.rate.sel(realization=1, search_max_users=limit).item()
        assert_allclose(stored, sere.estimate(expected, "sere").rate.mean(), 1e-4)


def test_a_store_takes_a_search_later_and_then_keeps_to_its_limit(cli):
    before = sweep(*DROPS)
    searched = ["sweep.clustering=[kmeans,search]", "search.max_users=12"]
    after = sweep(*DROPS, *searched)
    assert_not_recomputed(before.squeeze(), after.sel(clustering="kmeans", drop=True).squeeze())
    assert (after.rate.sel(clustering="search") > after.rate.sel(clustering="kmeans")).all()
    sweep(*DROPS, "sweep.realizations=3")  # this run has the default limit, and no search
    net = pipeline.load_network("out", realization=0, clustering="search")
    assert np.bincount(net.user_subnetwork).max() == 12
    code, _, error = cli("run", *DROPS, searched[0], "search.max_users=9")
    assert code and "search.max_users" in error


def test_it_takes_sites_and_a_gain_matrix():
    net = sere.Network.random(1, 1, 18, side_m=800, shadowing_db=6)
    np.save("gains.npy", net.gains())
    for name, points in (("users", net.users_m), ("stations", net.stations_m)):
        np.savetxt(f"{name}.csv", points, delimiter=",", header="x,y", comments="")
    common = [*PLAIN, "network=sites", "network.antennas=3", "sweep.M=3", "sweep.realizations=1"]
    common += ["sweep.clustering=[spectral,search]", "search.max_users=18"]
    for output, files in {
        "matrix": [
            "network.gains=gains.npy",
            "network.gains_unit=linear",
            "network.gains_axes=[user,station]",
        ],
        "sites": ["network.users=users.csv", "network.stations=stations.csv"],
    }.items():
        rate = sweep(*common, *files, f"output={output}").rate
        assert rate.sel(clustering="search").item() > rate.sel(clustering="spectral").item()


def test_a_limit_under_k_over_m_is_refused_before_anything_is_written(cli):
    code, _, error = cli(
        "run", *DROPS, "clustering=search", "sweep.K=[24,40]", "search.max_users=9"
    )
    assert code and "max_users=9 is too few for 40 users in M=3" in error
    assert not Path("out").exists()


def test_its_keys_warn_where_nothing_searches(cli):
    _, out, error = cli("run", *DROPS, "search.max_users=9")
    assert "search.max_users changes no cell: it is for clustering=search" in out + error


def test_the_preset_draws_the_rate_against_the_largest_subnetwork():
    small = ["sweep.M=[2,3]", "sweep.K=20", "sweep.fading_samples=4"]
    ds = sweep("experiment=partition", *PLAIN, *small, "methods=[sere,monte_carlo]")
    users = pipeline.open_results("out", "users")
    figure = plots.rate_vs_largest_subnetwork(users)
    curves = {one.get_label(): one.lines[0].get_xydata() for one in figure.axes[0].containers}
    assert set(curves) == {"kmeans", "spectral", "strongest", "search"}
    for name, points in curves.items():
        expected = []
        for M in (2, 3):
            labels = users.label.sel(clustering=name, M=M).squeeze().values
            size = np.mean([np.bincount(one.astype(int)).max() for one in labels])
            rate = ds.rate.sel(clustering=name, M=M, estimator="monte_carlo").mean().item()
            expected.append((size, rate))
        assert_allclose(sorted(map(tuple, points)), sorted(expected))
    assert plots.rate_vs_largest_subnetwork(users.sel(clustering="search", M=3)).axes
    labels = users.label.sel(clustering="search", M=3, realization=0).values.ravel().astype(int)
    titles = [axes.get_title() for axes in plots.clustering_maps(ds).axes]
    assert f"search: up to {np.bincount(labels).max()} users" in titles
    assert len(titles) == 4
    with pytest.raises(pipeline.InputError, match='group="users"'):
        plots.rate_vs_largest_subnetwork(ds)


def test_the_maps_of_an_extended_store_show_networks_that_ran():
    sweep(*DROPS, "sweep.M=[2,3,4]")
    later = ["sweep.M=4", "sweep.K=20", "sweep.clustering=[spectral,search]", "search.max_users=5"]
    ds = sweep(*DROPS, *later)
    figure = plots.clustering_maps(ds)
    cut = pipeline.load_network("out", realization=0, M=4, K=20, clustering="spectral")
    assert [axes.get_title() for axes in figure.axes] == [
        "search: up to 5 users",
        f"spectral: up to {np.bincount(cut.user_subnetwork).max()} users",
    ]
    assert figure.get_suptitle() == "M = 4, β = 3, K = 20, realization 0"
    (alone,) = plots.clustering_maps(ds.sel(K=24)).axes
    assert "M = 3" in alone.get_title() and "kmeans" in alone.get_title()
    assert len(plots.clustering_maps(ds.sel(K=20, M=4, clustering="search")).axes) == 1
    assert len(plots.clustering_maps(ds[["rate"]].sel(K=20, M=4, realization=1)).axes) == 3


def test_the_default_limit_is_one_more_point_of_the_curve():
    sweep(*DROPS, "clustering=search", "sweep.search.max_users=[null,8,12]", "store.per_user=true")
    users = pipeline.open_results("out", "users")
    (curve,) = plots.rate_vs_largest_subnetwork(users).axes[0].containers
    sizes, rates = curve.lines[0].get_xydata().T
    assert sizes[0] == 8 < sizes[1] <= 10 < sizes[2] <= 12
    assert_allclose(sorted(rates), sorted(users.rate.mean(["user", "realization"]).values.ravel()))
