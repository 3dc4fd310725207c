"""The receivers of `notify`. Apprise is large, so a child process runs it for each message.

A URL reaches the child on its standard input, and appears in no name, key or error.
"""

import hashlib
import json
import socket
import time
from dataclasses import dataclass, field

from scrubd.config.notify import Notify, urls_of
from scrubd.core.container import WHERE_TO_RUN, in_container
from scrubd.core.errors import ConfigError
from scrubd.core.text import without_secrets
from scrubd.daemon.notify.backlog import Backlog
from scrubd.daemon.notify.delivery import Receiver
from scrubd.daemon.notify.message import Message, StatusOf, compose
from scrubd.disk.events import Document
from scrubd.linux.tools import ToolError, ToolTimeout, module_argv, module_env, run_tool

_CHILD_S_MAX = 40.0
_ONE_BY_ONE_MAX = 3  # more disks than this with news at the same moment share one message


class Messenger:
    """What all receivers of `notify` share: one message tells all that waits for a disk."""

    locate_wait_s = 15.0

    def wants(self, event: Document) -> bool:
        return bool(event["event"] != "pass")

    def is_pressing(self, located: Document) -> bool:
        return located.get("lies_in") == "file"

    def choose(self, due: list[list[Document]]) -> list[Document]:
        return due[0] if len(due) <= _ONE_BY_ONE_MAX else [e for events in due for e in events]


@dataclass(frozen=True)
class NotifyUrl(Messenger):
    name: str = field(compare=False)
    key: str
    url: str = field(repr=False)
    status_of: StatusOf = field(compare=False)

    def check(self) -> str | None:
        return self.tell(None)

    def send(self, call: Backlog) -> str | None:
        return self.tell(compose(call, self.status_of, socket.gethostname(), time.time()))

    def tell(self, message: Message | None) -> str | None:
        if message and in_container() and message.severity in ("warning", "failure"):
            message = message._replace(body=f"{message.body}\n\n{WHERE_TO_RUN}")
        request = {"url": self.url, "message": message and message._asdict()}
        return ask_child("apprise_child", request)


def ask_child(module: str, request: Document) -> str | None:
    """Have a module of this package send something, and return why that failed."""
    try:
        result = run_tool(
            module_argv(f"{__package__}.{module}"),
            timeout_s=_CHILD_S_MAX,
            stdin=json.dumps(request).encode(),
            env_extra=module_env(),
            plain_locale=False,
        )
        problem: str | None = json.loads(result.stdout.splitlines()[-1])
    except ToolTimeout:
        return f"it did not answer in {_CHILD_S_MAX:.0f} s; check the server and the network"
    except ToolError as error:
        return error.one_line()
    except (ValueError, IndexError):  # its standard error may quote the URL
        return f"the process that sends it ended with status {result.exit_code}; check the URL"
    return problem


@dataclass(frozen=True)
class _BadFile(Messenger):
    """Keeps the events for the URLs that the file will give once it is mended."""

    problem: str
    key = name = "notify"

    def check(self) -> str | None:
        return self.problem

    def send(self, call: Backlog) -> str | None:
        return self.problem


def url_receivers(notify: Notify, status_of: StatusOf = lambda disk_id: None) -> list[Receiver]:
    try:
        urls = urls_of(notify)
    except ConfigError as error:
        return [_BadFile(f"{error.one_line()}, and reload scrubd")]
    return [
        NotifyUrl(f"notify URL {number} ({without_secrets(url)})", _key_of(url), url, status_of)
        for number, url in enumerate(urls, 1)
    ]


def _key_of(url: str) -> str:
    return f"notify-{hashlib.sha256(url.encode()).hexdigest()[:12]}"
