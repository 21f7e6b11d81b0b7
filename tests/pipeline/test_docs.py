import re
import shutil

import pytest

from pipeline._runs.requests import compose
from pipeline._store.format.layout import VARIABLES
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PYTHON = re.compile(r"```python\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if PYTHON.search(page.read_text())], ids=lambda page: page.name
)
@pytest.mark.filterwarnings("error::sere.AccuracyWarning")
def test_the_examples_run(page):
    shutil.copytree(ROOT / "examples", "examples")
    code = compile("\n".join(PYTHON.findall(page.read_text())), str(page), "exec")
    exec(code, {"__name__": "__main__"})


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
    for groups in ([], ["cluster=slurm", "network=sites", "pathloss=log_distance"]):
        for key, value in compose(groups)[0].config.content().items():
            names |= set(value) if isinstance(value, dict) else {key}
    assert not {name for name in names if not re.search(rf"[`.]{name}[`=:]", text)}
