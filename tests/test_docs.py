"""The code in the README, the docs and the examples runs as it is written."""

import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

from otstan.cli import main
from otstan.stan import Program, cmdstan_model

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
FENCE = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
# A shell line is run if it is a call of otstan on files that the page can have.
COMMAND = re.compile(r"^otstan (?:doctor|[\w-]+ \w+\.otstan|\w+ stan_models/).*", re.MULTILINE)
CMDSTAN_MODEL = re.compile(r'CmdStanModel\(stan_file="([^"]+)"')


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    for name in ("stan_models", "examples"):
        shutil.copytree(ROOT / name, tmp_path / name)
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    yield
    pyplot.close("all")


def steps(page):
    """Each Python block and command, in order. Blank lines keep a traceback's numbers true."""
    text = page.read_text(encoding="utf-8")
    for block in FENCE.finditer(text):
        if block[1] == "python":
            yield "python", "\n" * text.count("\n", 0, block.start(2)) + block[2]
        elif block[1] in ("sh", "bash"):
            yield from (("sh", line) for line in COMMAND.findall(block[2].replace("\\\n", " ")))


def reuse_builds(code, request):
    """Skip code that needs a missing CmdStan, and spare it a compilation that is in the cache."""
    for name in CMDSTAN_MODEL.findall(code):
        request.getfixturevalue("cmdstan")
        built = Path(cmdstan_model(Program.read(name)).exe_file)
        shutil.copy(built, Path(name).with_suffix(built.suffix))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(steps(page))], ids=lambda page: page.name
)
@pytest.mark.slow
def test_page(page, request):
    names = {"__name__": "__main__"}
    for language, code in steps(page):
        if language == "python":
            reuse_builds(code, request)
            exec(compile(code, str(page), "exec"), names)
        else:
            assert main(shlex.split(code, comments=True)[1:]) == 0, code


# The yeast example needs a file, and tests/quantiles/test_regressions.py runs it with one.
@pytest.mark.parametrize(
    "example", [path for path in EXAMPLES if path.stem != "yeast"], ids=lambda path: path.name
)
@pytest.mark.slow
def test_example(example, request, monkeypatch, capsys):
    reuse_builds(example.read_text(encoding="utf-8"), request)
    script = Path("examples", example.name).resolve()
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out.strip()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text(encoding="utf-8")))
    targets = re.findall(r"\]\((?!\w+:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
