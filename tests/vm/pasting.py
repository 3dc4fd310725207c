"""Follows scrubd's advice as a user would: by pasting the commands that it prints."""

from tests.vm.test_repair import CONFIG, scrubd, start_daemon, wait_for_log


def find(guest, device, count=1):
    start_daemon(guest, device, "off")
    wait_for_log(guest, "unreadable range found", count)


def next_steps(guest):
    return scrubd(guest, "locate").json()["locations"]


def paste(guest, command):
    """Run a command in a plain shell, in which scrubd has the test's config."""
    shell = f'set +e +o pipefail; scrubd() {{ command scrubd "$@" -c {CONFIG}; }}\n{command}'
    return guest.run(shell, check=False, timeout_s=600)


def statuses(guest):
    return [error["status"] for error in scrubd(guest, "errors").json()["errors"]]
