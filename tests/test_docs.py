"""The examples in the manual run. MkDocs checks its links, all but the README's."""

import json
import re
import shlex
import tomllib

import jsonschema
import pytest
from typer.main import get_command
from typer.testing import CliRunner

import qsweep
from qsweep.cli import app
from studies import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"(<!-- [\w ]+ -->\n)?```(\w+)\n(.*?)```", re.DOTALL)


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


@pytest.mark.parametrize(
    "page", [each for each in PAGES if "```sh" in each.read_text()], ids=lambda page: page.stem
)
def test_commands(page, tmp_path, monkeypatch):
    """In order, each on the last study shown. Output that follows has to be what they print."""
    monkeypatch.chdir(tmp_path)
    printed = ""
    for mark, language, code in BLOCK.findall(page.read_text()):
        if language == "toml":
            (tmp_path / "study.toml").write_text(code)
        for line in code.splitlines() if language == "text" and printed else ():
            assert line == "..." or " ".join(line.split()) in printed
        printed = ""
        for program, *words in (
            shlex.split(e, True) for e in code.splitlines() if language == "sh"
        ):
            if program != "qsweep":
                continue
            if mark or words[0] in ("explore", "serve", "submit"):
                get_command(app).commands[words[0]].make_context("qsweep", words[1:])
                continue
            if words[0] == "init":
                (tmp_path / "study.toml").unlink(missing_ok=True)
            outcome = CliRunner().invoke(app, words)
            assert outcome.exit_code == 0, outcome.output
            printed += " ".join(outcome.output.split())


def test_the_links_of_the_readme():
    links = re.findall(r"\]\(([\w./-]+)#?([\w-]*)\)", PAGES[0].read_text())
    assert links
    for target, heading in links:
        text = (ROOT / target).read_text(errors="ignore").lower()
        assert not heading or f"# {heading}" in text


def test_the_published_schema_is_current_and_fits_every_study():
    schema = json.loads((ROOT / "docs/study.schema.json").read_text())
    printed = json.loads(CliRunner().invoke(app, "schema").output)
    assert printed == schema, "run: qsweep schema > docs/study.schema.json"
    validator = jsonschema.Draft202012Validator(schema)
    for path in ROOT.glob("configs/**/*.toml"):
        validator.validate(tomllib.loads(path.read_text()))
    assert not validator.is_valid({"stations": {"a": {"discipline": "fifo"}}, "classes": {}})
