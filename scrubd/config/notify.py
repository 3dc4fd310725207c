"""The value of `notify`: Apprise URLs, or the file that holds them. No error here quotes one."""

import os
import re
from dataclasses import dataclass, field

from scrubd.config import values
from scrubd.config.yamlfile import Node, read_text
from scrubd.core.errors import ConfigError

URLS_MAX = 16
_URL = re.compile(r"[A-Za-z][A-Za-z0-9]{1,31}://\S*")
_NO_URL = "this is not one URL such as ntfy://TOPIC; give one at a time, and write a space as %20"


@dataclass(frozen=True)
class Notify:
    urls: tuple[str, ...] = field(default=(), repr=False)
    path: str | None = None  # only the daemon needs to read it, so it can be closed to others


def notify(node: Node, name: str) -> Notify:
    if node.value == "[]":
        return Notify()
    if not isinstance(node.value, str) or "://" in node.value:
        return Notify(_urls(node.items(name)))
    if re.search(r"^[^/.~].*[/:@]", node.value.strip()):
        raise node.error(f"{name}: this is neither a URL with :// nor a path that starts with /")
    path = values.or_off(values.path)(node, name)
    return Notify(path=path)


def urls_of(setting: Notify) -> tuple[str, ...]:
    """The file has a URL on each line, which may still look as it did in the config's list."""
    if (path := setting.path) is None:
        return setting.urls
    if os.path.exists(path) and not os.path.isfile(path):
        raise ConfigError(f"{path} is not a file; give notify a file with a URL on each line")
    lines = (re.sub(r"(^|\s)#.*", "", line).strip() for line in read_text(path).split("\n"))
    nodes = [
        Node(line.removeprefix("-").strip().strip("\"'\u201c\u201d\u2018\u2019"), path, number)
        for number, line in enumerate(lines, 1)
        if line
    ]
    if not nodes:
        raise ConfigError(f"{path} holds no URL; write one on each line")
    return _urls(nodes)


def _urls(nodes: list[Node]) -> tuple[str, ...]:
    if len(nodes) > URLS_MAX:
        raise nodes[URLS_MAX].error(f"notify: more than the limit of {URLS_MAX} URLs; remove some")
    for node in nodes:
        url = node.text("a URL of notify").strip()
        if not _URL.fullmatch(url) or re.search(r",\w+://", url):
            raise node.error(f"notify: {_NO_URL}")
    return tuple(dict.fromkeys(node.text("notify").strip() for node in nodes))
