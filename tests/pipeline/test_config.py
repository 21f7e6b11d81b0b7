from pathlib import Path

import hydra
import pytest
import yaml

import pipeline
from pipeline._runs.requests import compose, prepare
from pipeline._sweep.raters import kernels_of, warm_up
from sere._internal import compiled_mark
from tests.support import SMALL, run


@pytest.fixture
def config(cli):
    def compose(*arguments):
        status, out, err = cli("config", *arguments)
        assert status == 0, err
        return yaml.safe_load(out)

    return compose


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("sweep.realisations=3", "'sweep.realisations'. Did you mean 'realizations'"),
        ("realizations=20", "Did you mean 'sweep.realizations'"),
        (
            "methods=[sere,montecarlo]",
            "methods: unknown method 'montecarlo'. Did you mean 'monte_carlo'",
        ),
        ("experiment=paper_rfz", "Did you mean 'paper_rzf'"),
        ("cluster.address=x", "cluster.address"),
        ("cluster=remote", "cluster.address is required"),
        ("sweep.K=[]", "sweep.K needs"),
        ("sweep.K=-5", "sweep.K must"),
        ("sweep.K=1e9", "sweep.K must"),
        ("sweep.K=2.5", "sweep.K must"),
        ("sweep.K=true", "sweep.K must"),
        ("sweep.beta=nan", "sweep.beta must"),
        ("sweep.beta=0", "sweep.beta x sweep.K"),
        ("sweep.M=5000", "sweep.M=5000 is more subnetworks"),
        ("sweep.K=200:200:1000", "sweep.K: '200:200:1000' is ambiguous"),
        ("sweep.K={start:9,stop:1}", "sweep.K: the range"),
        ("sweep.K={start:1,stop:1e12}", "sweep.K: the range"),
        ("sweep.K=200,400", "--multirun"),
        ("sweep.K=range(1,9)", "--multirun"),
        ("sweep.K=[200", "sweep.K"),
        ("sweep.realizations=0", "sweep.realizations"),
        ("sweep=3", "sweep must be a section"),
        ("seed=${nothing}", "seed"),
        ("pathloss.d1=3", "Did you mean 'd1_m'"),
        ("pathloss.d1_m=3", "d1_m must"),
        ("pathloss._target_=no.such", "pathloss (no.such)"),
        ("store.gains=true", "store.per_user=true"),
        ("network=sites", "network.stations"),
        ("hydra.run.dir=x", "output="),
        ("missing.yaml", "missing.yaml: no such file"),
    ],
)
def test_a_mistake_gives_one_message_and_writes_nothing(cli, override, message):
    status, out, err = cli("run", override)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert not list(Path().iterdir())


@pytest.mark.slow
def test_a_cell_too_large_for_a_worker_is_refused(cli):
    status, _, err = cli("run", "sweep.K=[200,20000]", "cluster.memory=1GB")
    assert status == 2
    assert "sweep.K=20000 needs over" in err
    assert not list(Path().iterdir())


@pytest.mark.parametrize("cluster", ["local", "slurm"])
def test_a_task_may_not_take_all_of_a_workers_memory(cli, cluster, measuring):
    status, _, err = cli(
        "plan", *SMALL, "methods=sere", f"cluster={cluster}", "cluster.memory=250MB"
    )
    assert status == 2
    assert "a task may use 19" in err


def test_axes_take_scalars_lists_and_inclusive_ranges(config):
    sweep = config("sweep.M=4", "sweep.K=[30,1e2,30]", "sweep.beta={start:1.1,stop:1.4,step:0.1}")[
        "sweep"
    ]
    assert (sweep["M"], sweep["K"], sweep["beta"]) == ([4], [30, 100], [1.1, 1.2, 1.3, 1.4])


TEXT = (
    "# @package _global_\n# réglage\npower_w: 1e-2\nseed: 010\nsweep:\n  precoder: RZF\n  K: 300\n"
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("place", ["mine.yml", "dir/config.yaml", "dir/experiment/mine.yml"])
def test_files_as_people_save_them(config, encoding, place):
    Path(place).parent.mkdir(parents=True, exist_ok=True)
    Path(place).write_text(TEXT, encoding, newline="\r\n")
    arguments = ["--config-dir", "dir"] + ["experiment=mine"] * ("experiment" in place)
    got = config(*(arguments if "dir" in place else [place]))
    assert (got["power_w"], got["seed"], got["sweep"]["precoder"], got["sweep"]["K"]) == (
        0.01,
        10,
        ["rzf"],
        [300],
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sweep:\n  K: 10:50:10\n", "'10:50:10' is ambiguous"),
        ("sweep:\n  beta: 2,5\n", "has a comma"),
        ("seed: 1\nseed: 2\n", "line 2: the key 'seed' is given twice"),
        ("sweep:\n\tK: 3\n", "not tabs"),
        ("- 1\n", "key: value"),
        ("seed: &a [*a]\n", "values"),
        ("seed: !!python/object/apply:os.getcwd []\n", "line 1"),
    ],
)
def test_a_bad_file_names_the_cause(cli, text, message):
    Path("mine.yaml").write_text(text)
    status, _, err = cli("run", "mine.yaml")
    assert status == 2
    assert message in err


def test_overrides_beat_the_file_which_beats_its_preset(config):
    Path("mine.yaml").write_text(
        "defaults:\n  - override /experiment: paper_zf\n  - _self_\n"
        "cluster: {kind: slurm, walltime: 12:00:00}\nsweep.M: 3\nseed: 1\n"
    )
    got = config("seed=2", "mine.yaml")
    assert (got["seed"], got["sweep"]["M"], got["sweep"]["precoder"]) == (2, [3], ["zf"])
    assert (got["cluster"]["walltime"], got["output"]) == ("12:00:00", "outputs/paper_zf")
    assert config("mine.yaml", "cluster=serial")["cluster"] == {"kind": "serial"}


@pytest.mark.parametrize("preset", ["quick", "paper_rzf", "paper_zf", "paper_svt", "dataset"])
def test_the_printed_config_composes_to_itself(cli, preset):
    first = cli(
        "config", f"experiment={preset}", "pathloss=log_distance", "cluster=pbs", "output=1e3"
    ).out
    Path("saved.yaml").write_text(first)
    assert cli("config", "saved.yaml").out == first


def test_each_multirun_job_gets_its_own_store(cli):
    assert cli("run", *SMALL, "--multirun", "seed=range(1,3)").status == 0
    one, two = (pipeline.open_results(f"out/seed={seed}").rate for seed in (1, 2))
    assert (one != two).all()
    assert "seed=1, seed=2" in cli("status", "out").err


def test_it_runs_inside_another_hydra_application(tmp_path):
    (tmp_path / "app.yaml").write_text("answer: 42\n")
    with hydra.initialize_config_dir(str(tmp_path), version_base="1.3"):
        assert run().rate.notnull().all()
        assert hydra.compose("app").answer == 42


def test_plan_counts_without_writing(cli):
    axes = [
        "sweep.M={start:1,stop:10}",
        "sweep.beta={start:1,stop:10}",
        "sweep.K={start:100,stop:1090,step:10}",
    ]
    status, out, _ = cli("plan", *axes, "sweep.realizations=100", "sweep.fading_samples=100")
    assert status == 0
    assert "fading samples  100,000,000" in out
    assert not list(Path().iterdir())
    run()
    assert "; 4 to compute" in cli("plan", *SMALL, "sweep.realizations=5").out


def test_compile_fills_the_cache_for_a_sweep_and_writes_no_store(cli):
    (kernels,) = kernels_of(prepare(compose(["methods=sere", "precision=double"])[0]))
    compiled_mark(kernels).unlink(missing_ok=True)
    warm_up.cache_clear()
    done = cli("compile", "methods=sere", "precision=double")
    assert (done.status, compiled_mark(kernels).exists()) == (0, True)
    assert str(compiled_mark(kernels).parent) in done.out
    assert not Path("outputs").exists()


def test_the_fixed_axes_take_their_plain_names(config, cli):
    given = ["precoder=mr", "M=2", "beta=[2,3]", "K={start:20,stop:40,step:20}", "snr_db=90"]
    expected = config(*(f"sweep.{one}" for one in given))
    Path("a.yaml").write_text("\n".join(one.replace("=", ":").replace(":", ": ") for one in given))
    assert config(*given) == config("a.yaml") == expected
    assert config("a.yaml", "sweep.K=30")["sweep"]["K"] == [30]
    Path("b.yaml").write_text("K: 20\nsweep: {K: 30}")
    assert "K and sweep.K are one key" in cli("config", "b.yaml").err


def test_kind_chooses_a_path_loss_unless_it_is_a_key_of_the_users_own(config):
    Path("mine.yaml").write_text("pathloss: {kind: cost_hata, carrier_mhz: 1800}")
    assert (
        config("mine.yaml")["pathloss"]
        == config("pathloss=cost_hata", "pathloss.carrier_mhz=1800")["pathloss"]
    )
    Path("my.py").write_text("def law(distance_m, kind): return (1 + distance_m) ** -3")
    assert config("pathloss._target_=my.law", "pathloss.kind=city")["pathloss"]["kind"] == "city"


@pytest.mark.parametrize("text", ["noise_dbm: -60", "sweep: {snr_db: 80}", "bandwidth_hz: 1.0e+9"])
def test_the_flag_for_the_noise_beats_every_way_of_a_file(cli, text):
    Path("noise.yaml").write_text(text)
    keys = ["M=2", "K=8", "beta=2", "methods=sere", "--noise-w", "1e-11", "--overwrite"]
    alone, with_the_file = cli("estimate", *keys), cli("estimate", "noise.yaml", *keys)
    assert (alone.status, alone.out) == (0, with_the_file.out)
    assert alone.out != cli("estimate", "noise.yaml", *keys[:4], "--overwrite").out
