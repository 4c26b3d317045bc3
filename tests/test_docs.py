"""The manual's links resolve, and it leaves out no setting, command, page or package."""

import re
from pathlib import Path

import click
import pytest

from sketchpipe.app._cli import cli
from sketchpipe.app._settings import load_config
from sketchpipe.schemas.config import Config, KafkaConfig, Limits, StreamConfig

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
DOCS = ROOT / "docs"
PAGES = [README, *sorted(DOCS.rglob("*.md"))]


def prose(page):
    return re.sub(r"^```.*?^```$", "", page.read_text("utf-8"), flags=re.DOTALL | re.MULTILINE)


def anchors(page):
    """As GitHub makes them from headings."""
    headings = re.findall(r"^#+ (.+)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    """Each relative link's file and anchor."""
    for link in re.findall(r"\]\((?!https?://)([^)]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        yield (page.parent / path if path else page), anchor


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_and_anchors_resolve(page):
    broken = [
        f"{file.name}#{anchor}"
        for file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in anchors(file))
    ]
    assert not broken


def test_the_readme_links_to_every_page():
    assert not set(DOCS.rglob("*.md")) - {file for file, _ in links(README)}


@pytest.mark.parametrize(
    ("heading", "shape", "implied"),
    [
        ("Top level", Config, {"kafka", "limits", "streams"}),
        ("`[streams.NAME]`", StreamConfig, {"name"}),
        ("`[kafka]`", KafkaConfig, set()),
        ("`[limits]`", Limits, set()),
    ],
)
def test_the_tables_of_settings_list_exactly_the_settings(heading, shape, implied):
    page = DOCS / "reference" / ("streams.md" if shape is StreamConfig else "configuration.md")
    section = prose(page).split(f"## {heading}\n")[1].split("\n## ")[0]
    first_cells = " ".join(re.findall(r"^\| (.+?) \|", section, re.MULTILINE))
    assert set(re.findall(r"(\w+)\]?`", first_cells)) == set(shape.__struct_fields__) - implied


def test_the_table_of_commands_lists_exactly_the_commands():
    page = prose(DOCS / "reference/commands.md")
    listed = re.findall(r"^\| `([\w-]+)` \|", page.split("\n## ")[0], re.MULTILINE)
    assert sorted(listed) == sorted(cli.list_commands(click.Context(cli)))


def test_the_table_of_the_source_matches_the_tree():
    listed = set(re.findall(r"`(app/\w+)/`", prose(DOCS / "background/architecture.md")))
    assert listed == {f"app/{file.parent.name}" for file in ROOT.glob("app/*/__init__.py")}


def test_the_pages_and_files_that_are_named_exist():
    """Comments name pages, and pages name the source files that hold the details."""
    folders = "app|benchmarks|docker|docs|operators|schemas|tests"
    code = [file for folder in folders.split("|") for file in (ROOT / folder).rglob("*.py")]
    named = {
        path
        for file in [*PAGES, *code, ROOT / "docker-compose.yml"]
        for path in re.findall(
            rf"`((?:{folders})/[\w/.-]+)`" if file in PAGES else r"\bdocs/[\w/-]+\.md",
            file.read_text("utf-8"),
        )
    }
    assert "app/_store/layout.py" in named
    assert not {path for path in named if not (ROOT / path).exists()}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_commands_in_examples_have_the_flags_shown(page):
    context = click.Context(cli)
    examples = re.findall(r"^```(?:sh|console)\n(.*?)^```$", page.read_text("utf-8"), re.S | re.M)
    for name, rest in re.findall(r"(?:^|[$|] |bin/)sketchpipe (\S+)(.*)", "".join(examples), re.M):
        options = cli.get_command(context, name).params
        known = {flag for option in options for flag in option.opts + option.secondary_opts}
        assert set(re.findall(r" (--?[a-zA-Z][\w-]*)", rest.split("#")[0])) <= known


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_settings_in_examples_are_valid(page, tmp_path):
    for settings in re.findall(r"^```toml\n(.*?)^```$", page.read_text("utf-8"), re.S | re.M):
        if re.search(r"^\[", settings, re.M):  # One without a table is only a fragment.
            (file := tmp_path / "sketchpipe.toml").write_text(settings)
            login = {"SKETCHPIPE_KAFKA_USERNAME": "user", "SKETCHPIPE_KAFKA_PASSWORD": "secret"}
            assert load_config(file, env=login if "sasl_" in settings else {}).streams
