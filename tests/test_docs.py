"""The examples in the manual run, and its links lead somewhere."""

import json
import re
import tomllib

import jsonschema
import pytest
from typer.testing import CliRunner

import qsweep
from qsweep.cli import app
from studies import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(language):
    return [
        pytest.param(code, id=page.stem)
        for page in PAGES
        for code in re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)
    ]


@pytest.mark.parametrize("code", examples("toml"))
def test_studies(code):
    study = tomllib.loads(code)
    status = (qsweep.optimize if "optimize" in study else qsweep.sweep)(study)["status"]
    # The tutorial shows unstable points.
    assert (status == 0).any() and (status <= 1).all()


@pytest.mark.parametrize("code", examples("python"))
def test_programs(code, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    exec(code, {})
    printed = capsys.readouterr().out
    assert printed
    assert "nan" not in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    for target, heading in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text()):
        text = ((page.parent / target) if target else page).read_text(errors="ignore")
        headings = [each.lower().replace(" ", "-") for each in re.findall(r"^#+ (.*)", text, re.M)]
        assert not heading or heading in headings


def test_the_published_schema_is_current_and_fits_every_study():
    schema = json.loads((ROOT / "docs/study.schema.json").read_text())
    printed = json.loads(CliRunner().invoke(app, "schema").output)
    assert printed == schema, "run: qsweep schema > docs/study.schema.json"
    validator = jsonschema.Draft202012Validator(schema)
    for path in ROOT.glob("configs/**/*.toml"):
        validator.validate(tomllib.loads(path.read_text()))
    assert not validator.is_valid({"stations": {"a": {"discipline": "fifo"}}, "classes": {}})
