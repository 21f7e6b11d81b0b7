"""Layers of settings, and finding a run again."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import pipeline
from pipeline._config.compose import CONF
from pipeline._runs.requests import compose
from tests.support import ROOT, SMALL, assert_not_recomputed, contents, run

VALUES = {
    "experiment": ["quick", "paper_svt", "paper_zf", "clustering"],
    "seed": [1, 2],
    "power_w": [0.5, 2.0],
    "clustering": ["spectral", "strongest"],
    "methods": [["sere"], ["monte_carlo", "sere"]],
    "sweep.K": [[300], [500, 400]],
    "sweep.snr_db": [[100.0], [90.0, 80.0]],
    "sweep.fading_samples": [7, 9],
    "sweep.clustering": [["kmeans", "spectral"]],
    "sweep.network.shadowing_db": [[2.0], [3.0, 1.0]],
    "sweep.network.antennas": [[1, 2]],
    "network.shadowing_db": [4.0, 6.0],
    "pathloss.d1_m": [60, 70],
    "solver.iterations": [None, 20],
    "optimize.objective": ["mean_rate", "proportional_fair"],
}
LAYERS = st.fixed_dictionaries({}, optional={key: st.sampled_from(VALUES[key]) for key in VALUES})


def flat(content, prefix=""):
    found = {}
    for key, value in content.items():
        is_section = isinstance(value, dict) and "start" not in value
        found |= flat(value, f"{prefix}{key}.") if is_section else {prefix + key: value}
    return found


def spelled(layer, depth):
    content = {}
    for key, value in layer.items():
        *sections, name = key.split(".", depth)
        target = content
        for section in sections:
            target = target.setdefault(section, {})
        target[name] = value
    return content


@settings(max_examples=30, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(LAYERS, LAYERS, st.integers(0, 2))
@pytest.mark.slow
def test_layering_is_a_plain_ordered_merge(file, overrides, depth):
    name = (file | overrides).get("experiment", "quick")
    expected = flat(compose(f"experiment={name}")[0].config.content())
    assert set(flat(yaml.safe_load((CONF / f"experiment/{name}.yaml").read_text()))) <= set(
        expected
    )
    for layer in (file, overrides):  # a plain value ends an earlier layer's axis
        expected = {
            k: v for k, v in expected.items() if k.removeprefix("sweep.") not in layer
        } | layer
    Path("mine.yaml").write_text(yaml.dump(spelled(file, depth)))
    arguments = [f"{key}={'null' if value is None else value}" for key, value in overrides.items()]
    assert flat(compose([*arguments, "mine.yaml"])[0].config.content()) == expected


def test_a_file_keeps_its_preset_whatever_else_it_sets():
    text = "experiment: paper_svt\nsweep: {fading_samples: 7}\noptimize: {objective: mean_rate}\n"
    Path("mine.yaml").write_text(text)
    sweep = compose("mine.yaml")[0].config.sweep
    assert (sweep.fading_samples, len(sweep.snr_db)) == (7, 13)


@pytest.mark.parametrize("argument", ["new/config.yaml", "new", "new/results.zarr"])
def test_a_moved_run_resumes_where_it_is_without_its_files(cli, argument):
    shutil.copytree(ROOT / "examples", "files")
    sites = [
        "network=sites",
        "network.stations=files/stations.csv",
        "network.users=files/users.csv",
    ]
    before = pipeline.run([*SMALL[:3], *SMALL[5:], *sites]).load()
    shutil.copytree("out", "new")
    shutil.rmtree("files")
    old = contents("out")
    assert "2 of 8 cells" in cli("run", argument, "sweep.realizations=4").err
    assert_not_recomputed(before, pipeline.open_results("new"))
    assert contents("out") == old
    assert "other: 8 of 8 cells" in cli("run", argument, "output=other").err


def test_a_saved_config_taken_elsewhere_keeps_its_output():
    run()
    shutil.copy("out/config.yaml", "config.yaml")
    assert compose("config.yaml")[0].config.output == "out"
    Path("out/config.yaml").unlink()
    assert compose("out")[0].config.sweep.K == [20]


def test_run_takes_a_dictionary():
    given = {"sweep": {"K": np.array([12, 20]), "M": np.int64(2)}, "sweep.beta": range(3, 4)}
    given |= {
        "cluster": "serial",
        "methods": ("sere",),
        "output": Path("a b"),
        "sweep.realizations": 1,
    }
    assert pipeline.run(given).rate.squeeze().K.values.tolist() == [12, 20]
    assert pipeline.run([Path("a b"), {"sweep.K": 16}]).sizes["K"] == 3


@pytest.mark.parametrize("in_file", [False, True])
def test_a_windows_path_is_interpolated_and_saved(cli, in_file):
    Path("mine.yaml").write_text(r"output: C:\runs\${experiment}")
    Path("saved.yaml").write_text(
        cli("config", "mine.yaml" if in_file else r"output=C:\runs\${experiment}").out
    )
    assert compose("saved.yaml")[0].config.output == r"C:\runs\quick"


def test_values_that_differ_only_by_rounding_are_one_cell(cli):
    assert run("sweep.snr_db=[90.30000000000001,90.3,90.3001]").snr_db.values.tolist() == [
        90.3,
        90.3001,
    ]
    err = cli("run", *SMALL, "sweep.snr_db=90.30000000000001", "sweep.beta=3.0000000000000004").err
    assert "0 of 6 cells" in err
    assert pipeline.load_network("out", beta=3.0000000000000004, realization=0).N == 60
    assert compose("sweep.alpha={start:1e-14,stop:3e-14,step:1e-14}")[0].config.swept == {
        "alpha": [1e-14, 2e-14, 3e-14]
    }


def test_a_multirun_job_finds_its_store_however_it_is_written(cli):
    def jobs(*overrides):
        return [one.config.output for one in compose([*SMALL, *overrides], multirun=True)]

    assert cli("run", *SMALL, "-m", "power_w=1,2").status == 0
    assert jobs("power_w=1.0,2e0,1") == ["out/power_w=1", "out/power_w=2"]
    assert jobs("power_w=2.0") == ["out/power_w=2"]
    assert jobs("power_w=3") == ["out/power_w=3"]
    assert jobs("power_w=2", "seed=0,1") == ["out/power_w=2", "out/seed=1"]
    assert cli("run", *SMALL, "-m", "seed=5", "output=one").status == 0
    assert jobs("seed=5,6", "output=one") == ["one", "one/seed=6"]


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        (ROOT / "tests/data/cases/config/nested.yaml", "line 2: it is nested over 20 levels"),
        (ROOT / "tests/data/cases/config/aliases.yaml", "aliases stand for over 10,000 values"),
        ("sweep.K=" + "[" * 500 + "]" * 500, "nested over 20 levels"),
        ("references.yaml", "expand to over 1,000 references"),
    ],
    ids=["nested", "aliases", "override", "references"],
)
def test_nesting_and_expansion_have_limits(cli, argument, message):
    lines = ["a0: x", *(f"a{i + 1}: {f'${{a{i}}}' * 9}" for i in range(12))]
    Path("references.yaml").write_text("\n".join(lines))
    status, _, err = cli("run", argument)
    assert (status, err.count("\n")) == (2, 1)
    assert message in err


def test_later_files_beat_earlier_ones_and_all_beat_a_run(cli):
    run()
    Path("model.yaml").write_text("{seed: 3, precision: double, sweep: {K: 30}}")
    Path("site.yaml").write_text("{seed: 4, cluster: slurm}")
    config = yaml.safe_load(cli("config", "model.yaml", "out", "site.yaml").out)
    assert (config["seed"], config["precision"], config["cluster"]["kind"]) == (
        4,
        "double",
        "slurm",
    )
    assert (config["sweep"]["K"], config["sweep"]["M"], config["output"]) == ([30], [2], "out")
    run("output=other")
    assert "both runs" in cli("config", "out", "other").err


def test_every_key_has_its_meaning(cli):
    explained = cli("config", "--explain", "cluster=slurm").out
    for section, keys in yaml.safe_load(cli("config", "cluster=slurm").out).items():
        names = [f"{section}.{key}" for key in keys] if isinstance(keys, dict) else [section]
        for name in (one for one in names if section != "pathloss" and "kind" not in one):
            assert re.search(rf"(?m)^{name}: \S", explained), name
