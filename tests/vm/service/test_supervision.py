"""systemd and the daemon together: reload, the watchdog, restarts."""

import pytest

IDLE = "discover: false\n"
BAD = "discovr: false\n"


def wait_for_a_restart(guest, service, old_pid):
    guest.wait_until("systemctl show scrubd -p NRestarts | grep =1 && systemctl is-active scrubd")
    assert service.property("MainPID") not in ("0", old_pid)


def test_a_frozen_daemon_is_restarted_by_the_watchdog_and_a_sound_one_is_not(guest, service):
    assert "\nWatchdogSec=" in guest.run("systemctl cat scrubd").stdout
    service.add_drop_in("[Service]\nWatchdogSec=10s\nRestartSec=0\n")
    service.start(IDLE)
    pid = service.property("MainPID")
    # A ping after the first 10 s: the daemon has outlived a whole period.
    started_us = int(service.property("ActiveEnterTimestampMonotonic"))
    ping_us = "$(systemctl show scrubd --value -p WatchdogTimestampMonotonic)"
    guest.wait_until(f"[ {ping_us} -gt {started_us + 10_000_000} ]")
    assert service.property("MainPID") == pid

    guest.run(f"kill -STOP {pid}")
    wait_for_a_restart(guest, service, pid)
    assert "Watchdog timeout" in guest.run("journalctl -u scrubd -n 30").stdout


@pytest.mark.vm_full
def test_a_killed_daemon_is_restarted(guest, service):
    service.start(IDLE)
    pid = service.property("MainPID")
    guest.run(f"kill -KILL {pid}")
    wait_for_a_restart(guest, service, pid)


@pytest.mark.vm_full
def test_a_bad_config_fails_a_reload_harmlessly_and_a_start_without_a_loop(guest, service):
    service.start(IDLE)
    pid = service.property("MainPID")
    guest.put("/etc/scrubd.yaml", BAD)
    assert guest.run("systemctl reload scrubd", check=False).code == 1
    assert (service.property("ActiveState"), service.property("MainPID")) == ("active", pid)
    assert "discovr" in service.log()

    assert guest.run("systemctl restart scrubd", check=False).code == 1
    # A unit that is to be restarted would be in auto-restart.
    assert (service.property("SubState"), service.property("ExecMainStatus")) == ("failed", "78")
