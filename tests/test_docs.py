"""The manual's code runs, and its config reference is complete."""

import re

import pytest

from tests.support import ROOT
from torchrotor import defaults
from torchrotor.app import schema
from torchrotor.app.config import load_config

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(language):
    blocks = [
        (page.name, block)
        for page in PAGES
        for block in re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    ]
    return [pytest.param(block, id=name) for name, block in blocks]


EXAMPLES = [pytest.param(path.read_text(encoding="utf-8"), id=path.name) for path in sorted(ROOT.glob("examples/*.py"))]


@pytest.mark.filterwarnings("ignore::torchrotor.UnreliableEstimate")
@pytest.mark.parametrize("code", [*snippets("python"), *EXAMPLES])
def test_python_runs_in_short_form(code, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, value in {"FINAL_SAMPLES": 2, "FINAL_DRAWS": 8, "SITE_SAMPLES": 2, "FEWEST_POINT_SAMPLES": 2000}.items():
        monkeypatch.setattr(defaults, name, value)
    exec(re.sub(r"(max_steps|max_blocks)=\d+", r"\1=10", code), {"__name__": "__main__"})
    assert bool(re.search(r"\d\.\d", capsys.readouterr().out)) == ("print(" in code)


@pytest.mark.parametrize("text", snippets("yaml"))
def test_configs_load(text, tmp_path):
    (tmp_path / "config.yaml").write_text(text, encoding="utf-8")
    assert load_config(tmp_path / "config.yaml").hamiltonian


def test_the_reference_names_every_key():
    page = (ROOT / "docs/config.md").read_text(encoding="utf-8")
    keys = {key for section in schema.Section.__subclasses__() for key in section.model_fields}
    assert {key for key in keys if not re.search(rf"[`{{ ]{key}[`:]", page)} == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[#)]", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
