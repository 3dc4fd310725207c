"""The manual's links lead somewhere, its examples are what scrubd takes, and it stays short."""

import re

import pytest

from scrubd.cli.main import COMMANDS
from scrubd.config.load import parse_config
from scrubd.config.settings import Config
from scrubd.policy.decisions import STATES
from tests.rigs.needs import REPOSITORY

PAGES = [REPOSITORY / "README.md", *sorted((REPOSITORY / "docs").rglob("*.md"))]
CONFIG_KEYS = r"^(policy|disks|notify|on_event|metrics|heartbeat):"
SOURCES = ("scrubd", "packaging", "systemd", "scripts", "tests")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def words(pages):
    return sum(len(page.read_text().split()) for page in pages)


@pytest.mark.parametrize("page", [*PAGES, REPOSITORY / "CHANGELOG.md"], ids=lambda page: page.name)
def test_every_link_leads_to_a_file_and_a_heading(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), anchor


def test_every_config_in_the_manual_is_accepted():
    blocks = [
        (page, block)
        for page in PAGES
        for block in re.findall(r"^```yaml\n(.*?)^```", page.read_text(), re.M | re.S)
        if re.search(CONFIG_KEYS, block, re.M)
    ]
    assert len(blocks) > 5
    for page, block in blocks:
        assert parse_config(block.encode(), f"/etc/{page.name}") != Config(path=f"/etc/{page.name}")


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page for page in PAGES[1:] if f"({page.relative_to(REPOSITORY)})" not in readme] == []


def test_every_command_and_state_is_described():
    text = (REPOSITORY / "docs/reference/commands.md").read_text()
    assert [name for name in (*COMMANDS, *STATES) if f"`{name}" not in text] == []


def test_the_guide_and_the_whole_manual_stay_short():
    assert 0 < words(page for page in PAGES if page.parent.name == "guide") <= 9_000
    assert words(PAGES) <= 23_700


def test_every_page_that_the_code_names_exists():
    files = [path for folder in SOURCES for path in (REPOSITORY / folder).rglob("*")]
    named = {
        (name, path.name)
        for path in files
        if path.is_file() and not {"__pycache__", "fixtures"} & set(path.parts)
        for name in re.findall(r"\bdocs/[\w/-]+\.md\b", path.read_text(errors="replace"))
    }
    assert len(named) > 5
    assert [pair for pair in named if not (REPOSITORY / pair[0]).exists()] == []


def test_every_file_that_the_developers_page_names_exists():
    text = (REPOSITORY / "docs/developing.md").read_text()
    names = re.findall(r"`(\w[\w/.-]*(?:\.py|\.yml))`", text)
    tops = [REPOSITORY / top for top in ("", "scrubd", "tests")]
    assert len(names) > 20
    assert [name for name in names if not any((top / name).exists() for top in tops)] == []
