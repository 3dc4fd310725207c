"""Reads a YAML file as people save it, into nodes that know their line.

Scalars stay text, and each setting parses its own. So 22:00 never becomes 1320, nor a serial
of 0123 the number 83.
"""

import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import yaml
from yaml.reader import Reader, ReaderError

from scrubd.core.errors import ConfigError, describe
from scrubd.core.text import quoted
from scrubd.core.units import MIB

FILE_BYTES_MAX = MIB
DEPTH_MAX = 20
NODES_MAX = 100_000

T = TypeVar("T")

# What word processors and web pages leave in pasted text.
_PASTED = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None})
_KEY_SYNTAX = "a key needs a colon and a space after it"
_TOO_DEEP = f"nested deeper than the limit of {DEPTH_MAX} levels; flatten it"
# What other programs call a key.
_OTHER_WORDS = {
    "disks": ("devices", "drives"),
    "match": ("device", "drive", "disk", "path"),
    "skip": ("ignore", "exclude"),
    "metrics": ("web", "http", "server", "prometheus", "dashboard"),
    "listen": ("port", "host", "address", "bind"),
    "notify": ("notifications", "alerts", "apprise", "urls", "email"),
    "heartbeat": ("healthchecks", "ping", "uptime_kuma"),
    "summary_every": ("summary", "digest"),
}
_CURLY_QUOTES = "\u201c\u201d\u201e\u2018\u2019"


@dataclass(frozen=True)
class Node:
    """A scalar as text, a list, a mapping, or None where nothing was written."""

    value: "str | list[Node] | list[tuple[Node, Node]] | None"
    path: str
    line: int
    is_mapping: bool = False
    count: int = 1  # of nodes in and under this one, with aliases expanded
    depth: int = 0
    characters: int = 0  # of the scalars in and under this one, with aliases expanded
    column: int = 0  # of a scalar

    def error(self, message: str, hint: str | None = None) -> ConfigError:
        return ConfigError(f"{self.path}:{self.line}: {message}", hint)

    def text(self, name: str) -> str:
        """Return the scalar. `name` is what an error calls this node."""
        if self.value is None:
            raise self.error(f"{name} has no value; give it one, or remove the line")
        if not isinstance(self.value, str):
            raise self.error(f"{name} takes one value, not a list or further keys")
        if re.search("[\ufffd\ud800-\udfff]", self.value):
            raise self.error(f"{name} holds bytes that are not UTF-8; save the file as UTF-8")
        if "\0" in self.value:
            raise self.error(f"{name} holds a NUL character; remove it")
        return self.value

    def parse(self, name: str, parser: Callable[[str], T]) -> T:
        """Parse the scalar, and give the parser's ValueError this file and line."""
        try:
            return parser(self.text(name))
        except ValueError as error:
            raise self.error(f"{name}: {error}") from None

    def items(self, name: str) -> "list[Node]":
        """Return the list's items. One scalar counts as a list of one."""
        if self.is_mapping:
            raise self.error(f"{name} takes a list; start each item with '- '")
        if isinstance(self.value, str):
            return [self]
        return [item for item in self.value or () if isinstance(item, Node)]

    def keys(
        self,
        name: str,
        known: Collection[str] | None = None,
        elsewhere: dict[str, str] | None = None,
    ) -> "dict[str, Node]":
        """Return the mapping, refusing repeated keys and those that are not `known`.

        Known keys match in any letter case, and with - for _. `elsewhere` tells for the keys of
        other sections where they belong.
        """
        if self.value is not None and not self.is_mapping:
            raise self.error(f"{name} takes keys{_example(known)}{self._missing_space()}")
        merged: dict[str, Node] = {}
        own: dict[str, Node] = {}
        lines: dict[str, int] = {}
        for key_node, value in (pair for pair in self.value or () if isinstance(pair, tuple)):
            key = key_node.text("a key")
            if key == "<<":
                for source in [value] if value.is_mapping else value.items("<<"):
                    merged = source.keys(name, known, elsewhere) | merged
                continue
            if known is not None:
                key = _known_key(key_node, name, known, elsewhere or {})
            if key in own:
                raise key_node.error(
                    f"{quoted(key)} is repeated from line {lines[key]}; keep only one"
                )
            own[key], lines[key] = value, key_node.line
        return merged | own

    def _missing_space(self) -> str:
        if not isinstance(self.value, str):
            return ", not a list"
        cause = f"; {_KEY_SYNTAX}" if re.search("[:=]", self.value) else ""
        return f", not {quoted(self.value)}{cause}"


def _example(known: Collection[str] | None) -> str:
    return f" such as '{next(iter(known))}:'" if known else ""


def _known_key(node: Node, section: str, known: Collection[str], elsewhere: dict[str, str]) -> str:
    written = node.text("a key")
    key = re.sub(r"[-\s]", "_", written.strip().lower())
    if key in known:
        return key
    start = f"unknown key {quoted(written)} in {section}"
    meant = {word: each for each in known for word in _OTHER_WORDS.get(each, ())}
    if key in elsewhere:
        raise node.error(f"{start}; '{key}' belongs {elsewhere[key]}")
    if re.search("[:=]", key):
        raise node.error(f"{start}; {_KEY_SYNTAX}")
    outer, _, inner = key.partition(".")
    if outer in known and inner in elsewhere:
        raise node.error(f"{start}; write '{inner}:' {elsewhere[inner]}")
    import difflib  # which a daemon with a good config never needs

    key = key[:60]
    close = [meant[word] for word in difflib.get_close_matches(key, meant, 1, cutoff=0.9)]
    close += difflib.get_close_matches(key, known, 1) or difflib.get_close_matches(
        key, elsewhere, 1
    )
    if not close:
        nearest = difflib.get_close_matches(key, known, 1, cutoff=0)[0]
        raise node.error(f"{start}; the nearest is '{nearest}'")
    where = "" if close[0] in known else f" (it belongs {elsewhere[close[0]]})"
    raise node.error(f"{start}; did you mean '{close[0]}'{where}?")


def read_yaml(path: str) -> Node:
    return parse_yaml(_read(path), path)


def read_text(path: str) -> str:
    """Read a file of plain lines, in any form in which a YAML file may be saved."""
    return _as_text(_read(path), path)


def _read(path: str) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(FILE_BYTES_MAX + 1)
    except OSError as error:
        raise ConfigError(
            f"cannot read {path}: {describe(error)}; check the path and its permissions"
        ) from None
    return data


def parse_yaml(data: bytes, path: str) -> Node:
    if len(data) > FILE_BYTES_MAX:
        raise ConfigError(f"{path}: larger than the limit of 1 MiB; is this the right file?")
    text = _without_tabs(_as_text(data, path), path)
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    try:
        return _Composer(yaml.parse(text, loader), path).document()
    except yaml.MarkedYAMLError as error:
        lines = text.splitlines()
        line = min(error.problem_mark.line + 1 if error.problem_mark else 1, len(lines))
        raise ConfigError(f"{path}:{line}: {_syntax_fault(error, line, lines[line - 1])}") from None
    except (ValueError, OverflowError):
        # PyYAML lets these out, without a line, for an escape or a version that is out of range.
        raise ConfigError(
            f"{path}: not valid YAML; check what follows each \\ or % in it"
        ) from None


def _syntax_fault(error: yaml.MarkedYAMLError, line: int, written: str) -> str:
    if "nesting depth" in (error.problem or ""):
        # libyaml reads ahead, and may reach a limit of its own before we see the first level.
        return _TOO_DEEP
    if written.lstrip().startswith("```"):
        return "not valid YAML; remove the lines of ``` that were pasted with it"
    begun = error.context_mark.line + 1 if error.context_mark else line
    context = f" ({error.context} from line {begun})" if begun < line else ""
    return (
        f"not valid YAML: {error.problem}{context}; check the indentation, "
        "and put quotes round values that hold * [ ] { } or ': '"
    )


def _as_text(data: bytes, path: str) -> str:
    # A comment that was saved as Latin-1 does no harm, and must not keep the service down.
    data = re.sub(rb"(?<!\S)#[^\0\r\n]*", lambda m: m[0].decode(errors="replace").encode(), data)
    try:
        text: str = Reader(data.rstrip(b"\x1a")).prefix(len(data))
    except ReaderError as error:
        place, fault = error.position, f"holds bytes that are not {error.encoding.upper()}"
        if error.encoding == "unicode":  # its position then counts characters, and not bytes
            place = data.find(chr(error.character).encode())
            fault = f"holds the control code {quoted(chr(error.character))}"
        line = data.count(b"\n", 0, place) + 1
        raise ConfigError(
            f"{path}:{line}: {fault}; is this a text file? If so, save it as UTF-8"
        ) from None
    return re.sub(r"\r\n?", "\n", text.removesuffix("\0").translate(_PASTED))


def _without_tabs(text: str, path: str) -> str:
    """Turn tabs into spaces where only one meaning is possible."""
    lines = text.split("\n")
    indents = {
        number: line[: len(line) - len(line.lstrip(" \t"))]
        for number, line in enumerate(lines, 1)
        if line.strip()[:1] not in ("", "#")
    }
    tabbed = [number for number, indent in indents.items() if "\t" in indent]
    if tabbed and any(indent.startswith(" ") for indent in indents.values()):
        raise ConfigError(
            f"{path}:{tabbed[0]}: indented with a tab where other lines use spaces; use spaces"
        )
    # After a list's dash, a tab reaches the same stop as one at the start of the next line.
    return text.replace("-\t", "- ").replace("\t", "  ")


class _Composer:
    """Builds nodes from the parser's events, and stops at a limit before it has read on.

    `yaml.compose` would take the whole file first, and does not count what aliases expand to.
    """

    def __init__(self, events: Iterator[Any], path: str) -> None:
        self._events = events
        self._path = path
        self._anchors: dict[str, Node] = {}
        self._count = 0
        self._characters = 0

    def document(self) -> Node:
        root = Node(None, self._path, 1)
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                node = self._node(next(self._events), 0)
                if root.value is not None and node.value is not None:
                    raise node.error("a second document starts here; remove the '---' above it")
                root = root if node.value is None else node
        return root

    def _node(self, event: Any, level: int) -> Node:
        place = Node(None, self._path, event.start_mark.line + 1, column=event.start_mark.column)
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise place.error(
                    f"{quoted(f'*{event.anchor}')} names no anchor; put quotes round a glob"
                )
            node = self._anchors[event.anchor]
            self._check_limits(node, place, level)
            return node
        if event.tag not in (None, "!", "tag:yaml.org,2002:str"):
            raise place.error(f"the tag {quoted(event.tag)} is not supported; remove it")
        if isinstance(event, yaml.ScalarEvent):
            node = replace(place, value=_scalar(event), characters=len(event.value))
            self._check_limits(node, place, level)
        else:
            node = self._collection(event, place, level + 1)
        if event.anchor:
            self._anchors[event.anchor] = node
        return node

    def _collection(self, start: Any, place: Node, level: int) -> Node:
        self._check_limits(place, place, level)
        children = []
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            children.append(self._node(event, level))
        is_mapping = isinstance(start, yaml.MappingStartEvent)
        return Node(
            list(zip(children[::2], children[1::2], strict=True)) if is_mapping else children,
            self._path,
            place.line,
            is_mapping,
            count=1 + sum(child.count for child in children),
            depth=1 + max((child.depth for child in children), default=0),
            characters=sum(child.characters for child in children),
        )

    def _check_limits(self, node: Node, place: Node, level: int) -> None:
        self._count += node.count
        self._characters += node.characters
        if level + node.depth > DEPTH_MAX:
            raise place.error(_TOO_DEEP)
        if self._characters > FILE_BYTES_MAX:
            raise place.error(
                "larger than the limit of 1 MiB once aliases are expanded; shorten it"
            )
        if self._count > NODES_MAX:
            raise place.error(
                f"more than the limit of {NODES_MAX:,} nodes once aliases are expanded; shorten it"
            )


def _scalar(event: yaml.ScalarEvent) -> str | None:
    text: str = event.value
    if event.style:
        return text
    if text in ("", "~") or text.lower() == "null":
        return None
    if len(text) >= 2 and text[0] in _CURLY_QUOTES and text[-1] in _CURLY_QUOTES:
        return text[1:-1]
    return text
