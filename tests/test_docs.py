"""The manual's code runs, its links resolve, and it names everything that is public."""

import importlib
import re
import shlex
import shutil
import sys
from pathlib import Path
from urllib.parse import unquote

import pytest

import msll_large
from msll_large.cli import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def read(page):
    return page.read_text(encoding="utf-8")


def blocks(page, languages):
    """Each block, after as many empty lines as keep its line numbers."""
    text = read(page)
    for match in FENCE.finditer(text):
        if match[2] in languages:
            code = re.sub(rf"^{match[1]}", "", match[3], flags=re.MULTILINE)
            yield "\n" * text.count("\n", 0, match.start(3)) + code


@pytest.fixture
def scratch_clone(tmp_path, monkeypatch):
    """An empty working directory, but for the folder of examples."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setattr(sys, "path", list(sys.path))
    backends = importlib.import_module("msll_large.expm._backends")
    monkeypatch.setattr(backends, "_registry", dict(backends._registry))
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@each_page
def test_python_blocks_run(page, scratch_clone):
    namespace = {"__name__": "__main__"}
    for code in blocks(page, {"python"}):
        exec(compile(code, str(page), "exec"), namespace)


@each_page
def test_commands_on_the_examples_run(page, scratch_clone):
    for code in blocks(page, {"console", "sh", "bash"}):
        for line in re.findall(r"^(?:\$ )?msll (.*examples/.*)", code.replace("\\\n", " "), re.M):
            assert main(shlex.split(line, comments=True)) == 0, line


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", read(page)), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", each.strip().lower()).replace(" ", "-") for each in headings}


@each_page
def test_relative_links_resolve(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", read(page)))
    broken = []
    for link in re.findall(r"\]\((?![a-z]+:)([^)\s]+)", prose):
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (
            anchor and target.suffix == ".md" and anchor not in anchors(target)
        ):
            broken.append(link)
    assert not broken


@pytest.mark.parametrize(
    "module", ["msll_large", *(f"msll_large.{m}" for m in msll_large._SUBMODULES)]
)
def test_public_names_exist_and_are_documented(module):
    public, words = (
        importlib.import_module(module),
        set(re.findall(r"\w+", read(ROOT / "docs/api.md"))),
    )
    assert [name for name in public.__all__ if not hasattr(public, name) or name not in words] == []


@pytest.mark.parametrize("command", ["fit", "simulate", "backends", "compile", "demo"])
def test_every_flag_is_documented(command, capsys):
    main([command, "--help"])
    flags = set(re.findall(r"--[a-z][\w-]*", capsys.readouterr().out))
    assert flags <= set(re.findall(r"--[a-z][\w-]*", read(ROOT / "docs/command-line.md")))
