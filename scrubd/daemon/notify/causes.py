"""Why a receiver was not reached. A library may quote a token, so its words only choose ours."""

import re

_CAUSES = {
    r"error=(40[13])\b": r"the server refused the login (HTTP \1); check the password or token",
    r"error=(429)": r"the server wants fewer messages (HTTP \1)",
    r"error=(5\d\d)": r"the server has a fault (HTTP \1)",
    r"error=(\d\d\d)": r"the server refused the message (HTTP \1); check the URL",
    r"Connection refused": "the connection was refused; check the port, and that the server runs",
    r"not known|name resolution|No address": "the server's name was not found; check it, and DNS",
    r"CERTIFICATE_VERIFY": "the server's certificate is not trusted; check its name and issuer",
    r"SSL": "TLS failed; check the port, and whether the server speaks TLS",
    r"timed out|unreachable|No route": "the server does not answer; check it, and the network",
    r"\(53[045],": "the mail server refused the login; check the user and the password",
}


def cause_in(text: str, otherwise: str) -> str:
    matches = ((re.search(pattern, text), cause) for pattern, cause in _CAUSES.items())
    return next((match.expand(cause) for match, cause in matches if match), otherwise)
