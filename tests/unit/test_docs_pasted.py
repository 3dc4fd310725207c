"""Nothing in the manual harms a disk if it is pasted into a root shell as it stands.

A command may name a device that could exist only if it is known to be harmless. So a tool that
nobody thought of fails here until it is listed, or is given a placeholder such as /dev/sdX.
"""

import re

import pytest

from tests.rigs.needs import REPOSITORY

PAGES = [REPOSITORY / "README.md", *sorted((REPOSITORY / "docs").rglob("*.md"))]
# The kernel's names have no capitals, so one with a capital is a placeholder.
REAL_DEVICE = r"/dev/(?!null\b)[a-z0-9_/*?\[\]-]+(?![\w/*?\[\]-])"
HARMLESS = [
    r"scrubd ",
    r"scrubd-mend(?!.* (-y|--yes)\b) ",  # it shows its plan, and asks
    r"ddrescue(?!.* (-f|--force)\b) ",  # without that, it writes to no device
    r"(lsblk|dumpe2fs) ",
]
ERASES = r"--security-(erase|set-pass)|sg_sanitize|sg_format|nvme (sanitize|format) |blkdiscard"


def snippets(text):
    """Yield the commands of each block, and of each piece of code within a sentence."""
    fenced = r"^ *```(\w*)\n(.*?)^ *```"
    for language, block in re.findall(fenced, text, re.M | re.S):
        lines = block.replace("\\\n", " ").splitlines()
        if prompted := [line[2:] for line in lines if line.startswith("$ ")]:
            lines = prompted
        if language in ("", "sh"):
            yield commands(lines)
    for code in re.findall(r"`([^`]+)`", re.sub(fenced, "", text, flags=re.M | re.S)):
        yield commands([code.replace("\n", " ")])


def commands(lines):
    parts = (part for line in lines for part in re.split(r"&&|[;|]|# or:", line))
    return [part.strip().removeprefix("sudo ") for part in parts if part.strip()]


def is_dangerous(command):
    if re.search(rf"> *{REAL_DEVICE}", command):
        return True
    is_command = re.match(r"[a-z][\w.-]* ", command)  # and not a line of output, or a bare name
    harmless = any(re.match(pattern, command) for pattern in HARMLESS)
    return bool(is_command and re.search(REAL_DEVICE, command) and not harmless)


def dangers(text):
    found = []
    for snippet in snippets(text):
        found += filter(is_dangerous, snippet)
        if len(snippet) > 1:  # an erase must not follow on from the check that should precede it
            found += [command for command in snippet if re.search(ERASES, command)]
    return found


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_command_of_the_manual_can_destroy_a_real_device(page):
    assert dangers(page.read_text()) == []


@pytest.mark.parametrize(
    "text",
    [
        "```sh\nsudo nvme sanitize /dev/nvme0 --sanact=2\n```",
        "```sh\nnvme id-ctrl /dev/nvmeX\nnvme sanitize /dev/nvmeX --sanact=2\n```",
        "Or use `sudo nvme format /dev/nvme0n1 --ses=1`.",
        "```\n$ scrubd pause /dev/sdb && dd if=zeros \\\n  of=/dev/sdb\n```",
        "```sh\nscrubd errors > /dev/sdb\n```",
        "```sh\nscrubd-mend /dev/sdb --zero --yes\n```",
        "```sh\nddrescue -f disk.img /dev/disk/by-id/wwn-0x5\n```",
        "```sh\nwipefs -a /dev/sd*\n```",
    ],
)
def test_the_check_sees_a_dangerous_command(text):
    assert dangers(text)
