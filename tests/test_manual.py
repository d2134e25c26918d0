"""The README and docs/: their links, their examples of settings, and the generated page."""

import re
import runpy
import tomllib
from collections import defaultdict
from pathlib import Path
from typing import get_args

import pytest
from support import run_command

from robot_runtime.configuration.schema import Configuration, PipelineName

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
GENERATOR = runpy.run_path(str(ROOT / "tools/configuration_page.py"))
FENCED = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)


def prose(page):
    return FENCED.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """As GitHub makes them. A heading that repeats an earlier one cannot be linked to."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    return [link for link in re.findall(r"\]\(([^)]+)\)", prose(page)) if "://" not in link]


def resolves(link, page):
    name, _, anchor = link.partition("#")
    target = page.parent / name if name else page
    return target.exists() and (not anchor or anchor in anchors(target))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_and_named_files_resolve(page):
    named = re.findall(
        r"(?<![\w/.-])(?:tools|tests|examples|config|drivers)/[\w/.-]+\.(?:py|toml)\b",
        page.read_text(encoding="utf-8"),
    )
    assert [link for link in links(page) if not resolves(link, page)] == []
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_every_page_is_listed_in_the_readme_or_with_the_pipelines():
    indexes = (PAGES[0], ROOT / "docs/pipelines.md")
    listed = {index.parent / link.partition("#")[0] for index in indexes for link in links(index)}
    assert set(PAGES[1:]) - listed == set()


def test_every_pipeline_has_a_page():
    pages = {page.stem for page in (ROOT / "docs/pipelines").iterdir()}
    assert pages == set(get_args(PipelineName))


def test_pages_that_the_source_names_exist():
    mentions = {
        (path, link)
        for folder in ("robot_runtime", "drivers", "config", "systemd", "tools", "tests")
        for path in (ROOT / folder).rglob("*")
        if path.suffix in (".py", ".toml", ".service", ".rules", ".js", ".xml", ".launch")
        for link in re.findall(r"docs/[\w/-]+\.md(?:#[\w-]+)?", path.read_text(encoding="utf-8"))
    }
    assert mentions
    assert [(path, link) for path, link in mentions if not resolves(link, PAGES[0])] == []


def test_the_configuration_page_is_current():
    written = GENERATOR["PAGE"].read_text(encoding="utf-8")
    assert written == GENERATOR["page"](), "run python tools/configuration_page.py"


def test_examples_hold_only_settings_that_exist():
    def unknown(table, model):
        for name, value in table.items():
            if name not in model.model_fields:
                yield name
            elif inner := GENERATOR["model_in"](model.model_fields[name].annotation):
                yield from unknown(value, inner)

    blocks = [found for page in PAGES for found in FENCED.findall(page.read_text(encoding="utf-8"))]
    tables = [tomllib.loads(text) for language, text in blocks if language == "toml"]
    robots = [table for table in tables if "project" not in table]
    assert robots
    assert [name for table in robots for name in unknown(table, Configuration)] == []


def test_settings_that_the_prose_names_exist():
    configuration = GENERATOR["page"]()
    tables = "|".join(re.findall(r"^## `\[(\w+)\]`", configuration, re.MULTILINE))
    named = {name for page in PAGES for name in re.findall(rf"`((?:{tables})\.\w+)", prose(page))}
    counts = {"bearings.beyond_range", "bearings.strange_view", "filter.reset"}  # of `rejected`
    counts |= {"map.too_small", "map.unsolved"}
    settings = {name for name in named - counts if not name.endswith((".csv", ".msgpack", ".py"))}
    assert settings
    assert [name for name in settings if f"| `{name}` |" not in configuration] == []


@pytest.mark.long
def test_commands_in_examples_have_the_options_that_they_are_given():
    options = defaultdict(set)
    for page in PAGES:
        for language, text in FENCED.findall(page.read_text(encoding="utf-8")):
            lines = text.replace("\\\n", " ") if language == "sh" else ""
            for command, rest in re.findall(r"robot-runtime ((?:calibrate )?[a-z-]+)(.*)", lines):
                options[command] |= set(re.findall(r"--[a-z-]+", rest))
    assert options
    for command, used in options.items():
        result = run_command(*command.split(), "--help")
        assert result.returncode == 0, command
        assert used - set(re.findall(r"--[a-z-]+", result.stdout)) == set(), command
