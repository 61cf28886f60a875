"""The manual's links, and the paths that it and the source name, lead somewhere."""

import re
from pathlib import Path

import pytest

PROJECT = Path(__file__).parents[1]
PAGES = [PROJECT / "README.md", *sorted((PROJECT / "docs").rglob("*.md"))]
SOURCE_FOLDERS = ("actors", "experiments", "fuse_frontend", "ops", "storage", "tests")

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(PROJECT)))


def prose(page):
    return re.sub(r"(?s)```.*?```", "", page.read_text())


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def relative_links(page):
    return [link for link in re.findall(r"\]\(([^)\s]+)\)", prose(page)) if "://" not in link]


def leads_somewhere(page, link):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


@each_page
def test_links_and_their_anchors_exist(page):
    assert [link for link in relative_links(page) if not leads_somewhere(page, link)] == []


@each_page
def test_the_source_paths_that_a_page_names_exist(page):
    paths = re.findall(rf"(?<![\w/.-])(?:{'|'.join(SOURCE_FOLDERS)})/[\w/.@{{}},-]*", page.read_text())
    literal = [path.rstrip(".,") for path in paths if "{" not in path]
    assert [path for path in literal if not (PROJECT / path).exists()] == []


def test_the_pages_that_the_source_names_exist():
    files = [path for folder in SOURCE_FOLDERS for path in (PROJECT / folder).rglob("*")]
    texts = [path.read_text() for path in files if path.suffix in (".py", ".service", ".toml", ".sh")]
    named = {name for text in texts for name in re.findall(r"docs/[\w/-]+\.md", text)}
    assert named
    assert [name for name in named if not (PROJECT / name).exists()] == []


def test_the_readme_links_to_every_page():
    readme, *others = PAGES
    linked = {PROJECT / link.partition("#")[0] for link in relative_links(readme)}
    assert [page.name for page in others if page not in linked] == []
