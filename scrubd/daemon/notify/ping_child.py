"""Fetches the URL of `heartbeat`, so that the daemon need not load HTTP and TLS or wait for DNS.

The request is JSON on standard input. The last line of standard output is why it failed, or null.
"""

import base64
import json
import string
import sys
from http.client import HTTPException
from urllib.error import HTTPError
from urllib.parse import quote, unquote_to_bytes, urlsplit
from urllib.request import Request, urlopen

from scrubd.daemon.notify.causes import cause_in

_ANSWER_S_MAX = 15.0  # for each of the server's addresses
_UNKNOWN = "the server knows no such check, or has it paused; compare the URL with the one it shows"
_REDIRECTED = "the server redirects to another page, such as a login; give a URL that needs none"
_OTHER_CAUSE = "the server's answer was not understood; try the URL with `curl -v`"


def _request(url: str) -> Request:
    parts = urlsplit(url)
    login, _, server = parts.netloc.rpartition("@")  # urllib would take it all for the host's name
    plain = parts._replace(netloc=server.encode("idna").decode()).geturl()
    request = Request(quote(plain, safe=string.punctuation), headers={"User-Agent": "scrubd"})
    if login:
        secret = base64.b64encode(unquote_to_bytes(login if ":" in login else f"{login}:"))
        request.add_unredirected_header("Authorization", f"Basic {secret.decode()}")
    return request


def _page(url: str) -> str:
    return urlsplit(url).path.rstrip("/")


def ping(url: str) -> str | None:
    try:
        request = _request(url)
        with urlopen(request, timeout=_ANSWER_S_MAX) as answer:
            if _page(answer.url) != _page(request.full_url):
                return _REDIRECTED
            # Healthchecks says so with the status 200.
            return _UNKNOWN if answer.read(100).strip() == b"OK (not found)" else None
    except HTTPError as error:
        error.close()
        return _UNKNOWN if error.code == 404 else cause_in(f"error={error.code}", _OTHER_CAUSE)
    except (OSError, ValueError, HTTPException) as error:
        return cause_in(str(error), _OTHER_CAUSE)


if __name__ == "__main__":
    print(json.dumps(ping(**json.load(sys.stdin))))
