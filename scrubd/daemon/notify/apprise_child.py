"""Sends one message through Apprise, or with no message only checks the URL.

The request is JSON on standard input. The last line of standard output is why it failed, or null.
"""

import io
import json
import logging
import re
import ssl
import sys
from typing import Any

from scrubd.daemon.notify.causes import cause_in

_OTHER_CAUSE = "the message was not accepted; `apprise -vv -b test URL` shows why"
_NOT_INSTALLED = (
    "Apprise is not installed; run `apt install apprise`, or `pip install apprise` in scrubd's venv"
)
_BAD_URL = (
    "Apprise {} does not accept the URL; compare it with the forms that `apprise --details` lists"
)
_REDIRECTED = (
    "the server answered with a redirect (HTTP {}), which loses the message; give the address "
    "that it leads to, which is often the same with TLS (ntfys:// for ntfy://)"
)
_REDIRECTS_THAT_RESEND = (307, 308)
_ANSWER_S_MAX = 60.0  # the daemon's own limit ends the wait before this does
_CONNECT_S_MAX = 10.0  # for each of the server's addresses
# These render Markdown, although Apprise takes them for plain text.
_RENDER_MARKDOWN = ("NotifyDiscord", "NotifyGuilded", "NotifyHomeAssistant", "NotifyMattermost")


def _as_text(service: Any, title: str, body: str) -> dict[str, str]:
    """Return the arguments with which a name stays text. Apprise itself escapes it for HTML."""
    form = service.notify_format
    if hasattr(service, "resolve_format"):  # since Apprise 2, a service can have several
        form = service.resolve_format("text")
    if form != "markdown" and type(service).__name__ not in _RENDER_MARKDOWN:
        return {"title": title, "body": body, "body_format": "text"}
    # The dialects disagree on backslashes, but all of them leave a code span alone.
    spans = (f"`{line}`" for line in body.replace("`", r"\x60").splitlines())
    title = re.sub(r"[^\w ,.:/()+-]|_", " ", title)
    return {"title": title, "body": "  \n".join(spans), "body_format": form}


def _refuse_lossy_redirects() -> list[int]:
    """Return a list that gets the status of each redirect which is refused from now on.

    After most redirects `requests` just fetches the new address, and Apprise takes the page that
    comes back for success. Apprise has no setting for this that all of its services heed.
    """
    import requests

    refused: list[int] = []
    target_of = requests.Session.get_redirect_target

    def checked_target(session: requests.Session, response: requests.Response) -> str | None:
        if response.is_redirect and response.status_code not in _REDIRECTS_THAT_RESEND:
            refused.append(response.status_code)
            raise requests.TooManyRedirects
        return target_of(session, response)

    requests.Session.get_redirect_target = checked_target  # type: ignore[method-assign, assignment]
    return refused


def _be_patient(service: Any) -> None:
    """Apprise gives up after 4 s, and a slow server would then get the message again and again."""
    is_mail = type(service).__name__ == "NotifyEmail"  # which has one limit for every step
    connect_s = _ANSWER_S_MAX if is_mail else _CONNECT_S_MAX
    limits_s = {"socket_read_timeout": _ANSWER_S_MAX, "socket_connect_timeout": connect_s}
    for name, limit_s in limits_s.items():
        vars(service).setdefault(name, limit_s)  # the URL may have set it, by rto= or cto=


def _trust_as_the_host_does() -> None:
    """From pip, `requests` trusts only its own list of authorities, and so no home CA."""
    load = ssl.SSLContext.load_verify_locations

    def load_with_hosts(context: ssl.SSLContext, *places: Any, **named: Any) -> None:
        load(context, *places, **named)
        context.set_default_verify_paths()

    ssl.SSLContext.load_verify_locations = load_with_hosts  # type: ignore[method-assign, assignment]


def send(url: str, message: dict[str, str] | None) -> str | None:
    try:
        import apprise
    except ImportError:
        return _NOT_INSTALLED
    # Without the masks, the phone would fetch Apprise's icons from GitHub.
    asset = apprise.AppriseAsset(
        app_id="scrubd", app_desc="scrubd", async_mode=False, image_url_mask="", image_url_logo=""
    )
    if (service := apprise.Apprise.instantiate(url, asset=asset)) is None:
        return _BAD_URL.format(apprise.__version__)
    if message is None:
        return None
    log = logging.getLogger("apprise")
    log.addHandler(logging.StreamHandler(said := io.StringIO()))
    log.setLevel(logging.DEBUG)
    arguments = _as_text(service, message["title"], message["body"])
    _be_patient(service)
    redirects = _refuse_lossy_redirects()
    sent = apprise.Apprise(service, asset=asset).notify(
        notify_type=message["severity"], **arguments
    )
    if redirects:
        return _REDIRECTED.format(redirects[0])
    if sent:
        return None
    text = "\n".join(line for line in said.getvalue().splitlines() if "Payload" not in line)
    return cause_in(text, _OTHER_CAUSE)


if __name__ == "__main__":
    _trust_as_the_host_does()
    print(f"\n{json.dumps(send(**json.load(sys.stdin)))}")
