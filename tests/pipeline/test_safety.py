"""Nothing of the user's is overwritten or exposed."""

import io
import json
import shutil
import urllib.error
import urllib.request
from pathlib import Path

import matplotlib as mpl
import pytest
from matplotlib.backends.backend_pdf import PdfPages

import pipeline
from pipeline._clusters.local import LocalExecutor
from tests.support import ROOT, SMALL, contents, is_turned_away, run

RULES = """
import pathlib
import sere

pathlib.Path("imported").touch()

def power(net, moments, rng, token="", fails=False):
    if fails:
        raise ValueError(f"{token} is not valid")
    return moments.power_w

def law(distance_m, token=""):
    return distance_m**-3.5

def network(K, seed, token=""):
    return sere.Network.random(users=K, stations=3 * K + len(token), seed=seed)

def split(net, M, seed):
    return net.user_subnetwork, net.station_subnetwork

def spread(result):
    return result.rate.std()
"""
SECRET = "hunter2-0f3a"


def test_the_users_own_files_stay_as_they_are(cli):
    names = "tables/rate.tex", "report.html", "figures/network_map.png"
    theirs = {
        Path("out", name): b"mine" for name in (*names, "config.yaml", "config.resolved.yaml")
    }
    for path, content in theirs.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    assert "rate.tex is yours and stays" in cli("run", *SMALL).err
    assert "report.new.html" in cli("report", "out").out
    assert cli("run", "out", "sweep.realizations=4").status == 0
    assert {path: path.read_bytes() for path in theirs} == theirs
    assert "4 realizations" in Path("out/tables/rate.new.tex").read_text()


def test_so_do_their_edits_of_ours_while_the_rest_is_renewed():
    run(tables=True)
    Path("out/tables/rate.tex").write_text("edited")
    run("sweep.realizations=4", tables=True)
    assert Path("out/tables/rate.tex").read_text() == "edited"
    assert [path.name for path in Path("out/tables").glob("*.new.*")] == ["rate.new.tex"]
    assert "4 realizations" in Path("out/tables/rate.md").read_text()


def test_an_edited_config_is_used_and_a_copy_of_it_stays():
    run(tables=True), run("sweep.realizations=4", tables=True)
    assert not Path("out/earlier").exists()
    saved = Path("out/config.yaml")
    saved.write_text(edited := saved.read_text().replace("realizations: 4", "realizations: 5 # me"))
    assert pipeline.run("out").sizes["realization"] == 5
    assert [path.read_text() for path in Path("out/earlier").iterdir()] == [edited]


def test_an_estimate_replaces_only_an_earlier_one_and_saves_no_secret(cli, monkeypatch):
    shutil.copytree(ROOT / "examples", SECRET)
    monkeypatch.setenv("FOLDER", SECRET)
    Path("mine").mkdir()
    shutil.copy(f"{SECRET}/users.csv", "mine/rates.csv")
    keys = ["network=sites", "network.stations=${oc.env:FOLDER}/stations.csv"]
    keys += ["--users", "mine/rates.csv", "-o", "mine", "--overwrite", "--method", "sere_corrected"]
    assert [cli("estimate", *keys, "-M", M).status for M in (1, 2)] == [0, 0]
    assert Path("mine/rates.csv").read_bytes() == Path(SECRET, "users.csv").read_bytes()
    assert [path.name for path in Path("mine").glob("*.new.*")] == ["rates.new.csv"]
    assert "M=2" in Path("mine/summary.txt").read_text()
    assert [path for path, content in contents("mine").items() if SECRET.encode() in content] == []


def test_a_merge_spares_them_too():
    run()
    Path("joined/tables").mkdir(parents=True)
    Path("joined/tables/rate.csv").write_text("mine")
    pipeline.merge(["out"], "joined")
    assert Path("joined/tables/rate.csv").read_text() == "mine"


@pytest.mark.parametrize("most_beside_the_driver", [16, 0])
@pytest.mark.slow
def test_the_local_cluster_turns_strangers_away(most_beside_the_driver, monkeypatch):
    monkeypatch.setattr("pipeline._clusters.local.MOST_BESIDE_THE_DRIVER", most_beside_the_driver)
    start, tried = LocalExecutor.start, []

    def start_and_try(self, assignment):
        start(self, assignment)
        info = self.client.scheduler_info()
        (worker,) = info["workers"].values()
        tried.extend(map(is_turned_away, (info["address"], *info["workers"], worker["nanny"])))
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        for port in (info["services"]["dashboard"], worker["services"]["dashboard"]):
            with pytest.raises(urllib.error.HTTPError, match="404"):
                opener.open(f"http://127.0.0.1:{port}/health")

    monkeypatch.setattr(LocalExecutor, "start", start_and_try)
    assert (run("cluster=local", "cluster.workers=1").status == 1).all()
    assert tried == [True] * 3


@pytest.mark.parametrize(
    "keys",
    [
        "allocation=rules.power",
        "sweep.scheme={a:{allocation:rules.power}}",
        "pathloss._target_=rules.law",
        "clustering=rules.split",
        "metrics=rules.spread",
        "network=own network.function=rules.network",
    ],
)
def test_sere_config_imports_nothing_and_its_file_runs(keys, edit, cli):
    small = "cluster=serial", "K=12", "sweep.realizations=1", "methods=sere"
    printed = cli("config", *small, *keys.split())
    assert printed.status == 0
    assert not Path("imported").exists()
    Path("printed.yaml").write_text(printed.out)
    direct = pipeline.run([*small, *keys.split(), "output=direct"])
    assert pipeline.run("printed.yaml").rate.equals(direct.rate)


@pytest.mark.parametrize(
    "keys",
    [
        {"allocation": "rules.power", "own.token": "${oc.env:TOKEN}"},
        {"allocation": "rules.power", "own": {"copy": "${oc.env:TOKEN}", "token": "${own.copy}"}},
        {"pathloss": {"_target_": "rules.law", "token": "key=${oc.env:TOKEN}"}},
        {"network": {"kind": "own", "function": "rules.network"}, "own.token": "${oc.env:TOKEN}"},
    ],
)
@pytest.mark.slow
def test_text_from_the_environment_is_not_saved(keys, edit, cli, monkeypatch):
    monkeypatch.setenv("TOKEN", SECRET)
    small = {"cluster": "serial", "K": 12, "M": 1, "methods": "sere", "output": "out"}
    pipeline.run([small, keys, "sweep.realizations=1"])
    assert cli("run", "out", "sweep.realizations=2").status == 0
    cli("report", "out"), cli("export", "out", "out/all.npz")
    pipeline.merge(["out"], "out/merged")
    assert cli("run", "out/merged").status == 0
    assert [path for path, content in contents("out").items() if SECRET.encode() in content] == []
    if "network" in keys:
        import rules

        net = pipeline.load_network("out", realization=0, network=rules.network)
        assert len(net.antennas) == 36 + len(SECRET)
    monkeypatch.setenv("TOKEN", "another")
    assert "holds results of other settings" in cli("run", "out").err


@pytest.mark.slow
def test_nor_is_it_in_a_queues_keys_or_in_the_reason_of_a_failure(edit, cli, monkeypatch):
    from distributed import Client, LocalCluster

    monkeypatch.setenv("TOKEN", SECRET)
    queue = {"kind": "slurm", "account": "${oc.env:TOKEN}", "prologue": ["T=${oc.env:TOKEN}"]}
    keys = {"allocation": "rules.power", "own": {"token": "${oc.env:TOKEN}", "fails": True}}
    small = [one for one in SMALL if one != "cluster=serial"]
    monkeypatch.syspath_prepend(Path.cwd())
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(**options) as cluster,
        Client(cluster) as client,
        pytest.warns(pipeline.FailedCellsWarning),
    ):
        ds = pipeline.run([*small, keys, {"cluster": queue}], client)
    assert cli("report", "out").status == 0
    assert json.loads(ds.attrs["config"])["cluster"]["prologue"] == queue["prologue"]
    assert [path for path, content in contents("out").items() if SECRET.encode() in content] == []


def test_it_cannot_be_a_label(monkeypatch):
    monkeypatch.setenv("TOKEN", SECRET)
    with pytest.raises(
        pipeline.InputError, match="sweep.own.token takes text from the environment"
    ):
        run({"sweep.own.token": ["a", "${oc.env:TOKEN}"]})


def test_saving_to_pdf_pages_leaves_matplotlib_as_it_was():
    figure = pipeline.plots.rate_vs_users(run())
    with mpl.rc_context({"pdf.fonttype": 3}):
        before = dict(mpl.rcParams)
        with PdfPages(io.BytesIO()) as pages:
            pages.savefig(figure)
        assert dict(mpl.rcParams) == before
