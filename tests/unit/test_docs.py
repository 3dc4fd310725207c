"""The manual's links lead somewhere, and its examples are what scrubd takes."""

import re

import pytest

from scrubd.cli.main import COMMANDS
from scrubd.config.load import parse_config
from scrubd.config.settings import Config
from scrubd.policy.decisions import STATES
from tests.rigs.needs import REPOSITORY

PAGES = [REPOSITORY / "README.md", *sorted((REPOSITORY / "docs").glob("*.md"))]
CONFIG_KEYS = r"^(policy|disks|notify|on_event|metrics):"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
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
        if re.search(CONFIG_KEYS, block, re.M) and page.name != "risk.md"
    ]
    assert len(blocks) > 5
    for page, block in blocks:
        assert parse_config(block.encode(), f"/etc/{page.name}") != Config(path=f"/etc/{page.name}")


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_every_command_and_state_is_described():
    text = (REPOSITORY / "docs" / "commands.md").read_text()
    assert [name for name in (*COMMANDS, *STATES) if f"`{name}" not in text] == []
