import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import pipeline
import sere
from pipeline._runs.requests import compose, prepare
from pipeline._store.layout import VARIABLES
from tests.support import ROOT

PAGES = [
    *sorted(ROOT.glob("*.md")),
    *sorted(ROOT.glob("docs/*.md")),
    *ROOT.glob("docs/reference/*.md"),
]
LONGEST = ("clustering.md", "propagation.md")
PYTHON = re.compile(r"```python\n(.*?)```", re.DOTALL)


def commands_of(page):
    blocks = re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL)
    lines = "".join(blocks).replace("\\\n", "").replace("make run", "sere run").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("sere ")]


def write_the_readers_own_files():
    random = np.random.default_rng(0)
    savemat("setups.mat", {"gains": random.uniform(-25, 15, (50, 20, 3))})
    places = random.uniform(-0.02, 0.02, (2, 400)) + np.array([[50.11], [8.68]])
    cells = {"net": random.integers(1, 3, 400), "lat": places[0], "lon": places[1]}
    pd.DataFrame(cells).to_csv("262.csv.gz", index=False)
    Path("my_models.py").write_text("def urban(distance_m, exponent): return distance_m**-exponent")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if PYTHON.search(page.read_text())], ids=lambda page: page.name
)
@pytest.mark.filterwarnings("error::sere.AccuracyWarning", "error::sere.IgnoredKeywordWarning")
@pytest.mark.slow
def test_the_examples_run(page):
    shutil.copytree(ROOT / "examples", "examples")
    code = compile("\n".join(PYTHON.findall(page.read_text())), str(page), "exec")
    exec(code, {"__name__": "__main__"})


def test_the_readme_shows_what_its_first_example_prints(capsys):
    text, number = (ROOT / "README.md").read_text(), re.compile(r"\d+\.\d+")
    exec(PYTHON.search(text)[1], {})
    printed, shown = capsys.readouterr().out, re.search(r"```text\n(.*?)```", text, re.DOTALL)[1]
    assert number.sub("", printed) == number.sub("", shown)
    # Processors round single precision differently.
    values = [list(map(float, number.findall(one))) for one in (printed, shown)]
    assert values[0] == pytest.approx(values[1], abs=0.003)


@pytest.mark.slow
@pytest.mark.parametrize(  # the tests of each kind of cluster run that page's commands
    "page",
    [
        pytest.param(page, marks=[pytest.mark.longest] if page.name in LONGEST else [])
        for page in PAGES
        if commands_of(page) and page.name != "clusters.md"
    ],
    ids=lambda page: page.name,
)
def test_the_commands_run(page):
    shutil.copytree(ROOT / "examples", "examples")
    write_the_readers_own_files()
    if any(command[0] == "export" for command in commands_of(page)):
        exec("\n".join(PYTHON.findall(page.read_text())), {"__name__": "__main__"})
    for command in commands_of(page):
        if command[0] == "run":  # some take minutes at their own size
            command += ["sweep.realizations=1", "sweep.fading_samples=8"]
        subprocess.run([sys.executable, "-m", "pipeline", *command], check=True)


def test_the_example_config_is_valid(cli):
    shutil.copytree(ROOT / "examples", "examples")
    assert "networks        60" in cli("plan", "examples/campus.yaml").out


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_every_key_and_variable_is_documented():
    text = "".join(page.read_text() for page in PAGES)
    names = {path.rpartition("/")[2] for path in VARIABLES}
    for groups in (
        [],
        ["cluster=slurm", "network=sites", "pathloss=log_distance"],
        ["network=own", "network.function=a.b"],
    ):
        for key, value in compose(groups)[0].config.content().items():
            names |= set(value) if isinstance(value, dict) else {key}
    assert not {name for name in names if not re.search(rf"[`.]{name}[`=:]", text)}


def test_the_reference_has_every_public_name_and_command():
    text = "".join(page.read_text() for page in ROOT.glob("docs/reference/*.rst"))
    names = [
        f"{package.__name__}.{name}" for package in (sere, pipeline) for name in package.__all__
    ]
    names += [f"help:: {path.stem}" for path in ROOT.glob("pipeline/_commands/[a-z]*.py")]
    assert [name for name in names if f"{name}\n" not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_configs_of_the_docs_are_valid(page):
    for text in re.findall(r"```yaml\n(.*?)```", page.read_text(), re.DOTALL):
        Path("mine.yaml").write_text(text)
        assert prepare(compose("mine.yaml")[0]).config.cells()


@pytest.mark.slow
def test_the_site_builds_offline_and_its_tutorial_runs():
    pytest.importorskip("myst_nb")
    shutil.copytree(ROOT / "docs", "docs", ignore=shutil.ignore_patterns("_build"))
    for name in ("README.md", "CHANGELOG.md", "LICENSE", "CITATION.cff"):
        shutil.copy(ROOT / name, name)
    subprocess.run([sys.executable, "-m", "sphinx", "-q", "-W", "docs", "site"], check=True)
    for page in Path("site").rglob("*.html"):
        text = page.read_text("utf-8")
        assert not re.search(r'<(script|link|img)[^>]*(src|href)="(https?:)?//', text), page
        for target in re.findall(r'(?:href|src)="(?!https?:|#|data:)([^"#?]+)', text):
            assert (page.parent / target).exists(), f"{page}: {target}"
    assert "<math" in Path("site/model.html").read_text("utf-8")
    tutorial = Path("site/tutorial.html").read_text("utf-8")
    assert tutorial.count("<progress") == 3
    assert tutorial.count('src="_images/') == 3  # each figure once
