"""The values of `notify` and `heartbeat`: URLs, or a file of them. No error here quotes one."""

import os
import re
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from scrubd.config import values
from scrubd.config.yamlfile import Node, read_text
from scrubd.core.errors import ConfigError

URLS_MAX = 16
_URL = re.compile(r"[A-Za-z][A-Za-z0-9]{1,31}://\S*")
_NO_URL = "this is not one URL such as ntfy://TOPIC; give one at a time, and write a space as %20"
_SHAPE = "notify takes no keys; write notify: [URL, URL], or give the path of a file of URLs"
_PING = "a URL such as https://hc-ping.com/UUID"


@dataclass(frozen=True)
class Notify:
    urls: tuple[str, ...] = field(default=(), repr=False)
    path: str | None = None  # only the daemon needs to read it, so it can be closed to others


@dataclass(frozen=True)
class Heartbeat:
    url: str | None = field(default=None, repr=False)
    path: str | None = None


def notify(node: Node, name: str) -> Notify:
    if node.value == "[]":
        return Notify()
    if node.is_mapping or any(item.is_mapping for item in node.items(name)):
        raise node.error(_SHAPE)
    if not isinstance(node.value, str) or "://" in node.value:
        return Notify(_urls(node.items(name)))
    return Notify(path=values.or_off(_path)(node, name))


def heartbeat(node: Node, name: str) -> Heartbeat:
    shape = f"{name} takes {_PING}, the whole path of a file that holds one, or off"
    if not isinstance(node.value, str):
        raise node.error(shape)
    if "://" in (text := node.text(name)):
        return Heartbeat(url=_ping_url(node))
    # A lone word may be a URL's token, which would be shown if it were taken for a path.
    if not re.search("[./]", text) and not os.path.isfile(f"{os.path.dirname(node.path)}/{text}"):
        raise node.error(shape)
    return Heartbeat(path=_path(node, name))


def _path(node: Node, name: str) -> str:
    if re.search(r"^[^/.~].*[/:@]", node.text(name).strip()):
        raise node.error(f"{name}: this is neither a URL with :// nor a path that starts with /")
    return values.path(node, name)


def urls_of(setting: Notify) -> tuple[str, ...]:
    if setting.path is None:
        return setting.urls
    return _urls(_lines_of(setting.path, "a URL on each line"))


def url_of(setting: Heartbeat) -> str | None:
    if setting.path is None:
        return setting.url
    first, *others = _lines_of(setting.path, "one URL")
    if others:
        raise others[0].error("heartbeat takes one URL, and this is a second line; remove one")
    return _ping_url(first)


def _lines_of(path: str, wanted: str) -> list[Node]:
    """A line may still look as it did in the config's list."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise ConfigError(f"{path} is not a file; give a file with {wanted}")
    lines = (re.sub(r"(^|\s)#.*", "", line).strip() for line in read_text(path).split("\n"))
    nodes = [
        Node(line.removeprefix("-").strip().strip("\"'\u201c\u201d\u2018\u2019"), path, number)
        for number, line in enumerate(lines, 1)
        if line
    ]
    if not nodes:
        raise ConfigError(f"{path} holds no URL; write {wanted}")
    return nodes


def _ping_url(node: Node) -> str:
    url = node.text("heartbeat").strip()
    try:
        parts = urlsplit(url)
        is_valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_valid = False
    if not (is_valid and url.isprintable() and _URL.fullmatch(url)):
        raise node.error(
            f"heartbeat: this is not {_PING}; check its start and its port, and write a space "
            "as %20"
        )
    return url


def _urls(nodes: list[Node]) -> tuple[str, ...]:
    if len(nodes) > URLS_MAX:
        raise nodes[URLS_MAX].error(f"notify: more than the limit of {URLS_MAX} URLs; remove some")
    for node in nodes:
        url = node.text("a URL of notify").strip()
        if not _URL.fullmatch(url) or re.search(r",\w+://", url):
            raise node.error(f"notify: {_NO_URL}")
    return tuple(dict.fromkeys(node.text("notify").strip() for node in nodes))
