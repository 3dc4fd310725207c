"""Asks one drive about itself through smartctl. Calls block for up to 30 s, and never raise."""

import os
import re
import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from scrubd.linux.block import block_at
from scrubd.linux.smart import parse
from scrubd.linux.smart.parse import Power, SmartAnswer, parse_report
from scrubd.linux.sysfs import list_dir
from scrubd.linux.tools import ToolError, ToolResult, find_tool, run_tool

__all__ = ["Power", "SmartAnswer", "Smartctl", "parse_report", "writes_to_disk"]

TIMEOUT_S = 30.0
# Without the two statuses, standby looks like a failed open, and a drive that cannot be asked
# is queried all the same.
_POWER_CHECK = "standby,3,5"
_OLD_POWER_CHECK = "standby"
_BY_STATUS = {
    3: SmartAnswer(Power.ASLEEP),
    5: SmartAnswer(Power.UNKNOWN, problem=parse.NO_POWER_STATE),
}
# -a has only the low bits of addresses. smartctl skips the logs that a drive or protocol lacks.
_REPORT = ("-a", "-l", "xerror", "-l", "xselftest")
_PENDING_DEFECTS = ("-l", "defects")
# Asking for this is a write to a log of the drive's, which bridges and controllers may mishandle.
_ERROR_RECOVERY = ("-l", "scterc")
_PLAIN_ATA_TYPES = ("sat", "ata")
# smartctl talks to these RAID bridges by overwriting a sector of the volume.
_WRITING_TYPES = ("jmb39x", "jms56x")
_RAID_TYPES = ("megaraid", "cciss", "3ware", "areca", "aacraid", "hpt", "sssraid")
_GENERIC_TYPES = ("cciss", "areca")
_NOT_SCSI_TYPES = ("sat", "ata", "nvme", "usb", "snt")

_NOT_INSTALLED = "smartctl is not installed; install smartmontools, or set `smart_every: off`"
_WAY_OUT = "try `smartctl -a` on the device by hand, or set `smart_every: off`"
_GARBAGE = f"smartctl printed no report; {_WAY_OUT}"
_NO_SELF_TEST = (
    "the drive did not start a self-test (NVMe needs smartctl 7.4); set `self_test: off`"
)

# By device, so that a reload does not add a second smartctl to one that is stuck in the kernel.
_last_failures: dict[str, ToolError] = {}


def writes_to_disk(smart_type: str) -> bool:
    return any(kind in smart_type for kind in _WRITING_TYPES)


class Smartctl:
    def __init__(self, path: str, smart_type: str) -> None:
        """With the type "auto" smartctl probes the device, which may wake it."""
        self.path = path
        self.smart_type = smart_type
        self._json = True
        self._old = False  # smartctl is older than 7.3
        self._lock = threading.Lock()

    @property
    def asks_raid_member(self) -> bool:
        """The report is then that of one member, whose addresses are not the volume's."""
        return any(kind in self.smart_type for kind in _RAID_TYPES)

    def poll(self, *, ask_power: bool) -> SmartAnswer:
        """Read the report. With `ask_power`, only from a drive that says that it is awake."""
        answer = self._adapting(partial(self._report, ask_power))
        if answer.power is Power.AWAKE and not ask_power:  # some drives answer in their sleep
            return replace(answer, power=Power.UNKNOWN)
        return answer

    def power(self) -> Power:
        """Ask for the power state alone: of an ATA drive, with a single command."""
        if self.smart_type == "auto":
            return Power.UNKNOWN
        return self._adapting(self._power).power

    def _adapting(self, ask: Callable[[], SmartAnswer]) -> SmartAnswer:
        """If smartctl cannot do it that way, ask more simply, from now on."""
        try:
            answer = ask()
            if answer.problem == parse.TOO_OLD and not self._old:
                self._old, self._json = True, False
            elif answer.problem == parse.JSON_ABORT and self._json:
                self._json = False  # 7.3 does this on a SCSI disk that lists a pending defect
            else:
                return answer
            return ask()
        except ToolError as error:
            return SmartAnswer(Power.UNKNOWN, problem=error.one_line())

    def _report(self, ask_power: bool) -> SmartAnswer:
        if ask_power and self._old:
            # It would query a drive that cannot tell, so the check is a run of its own.
            check = self._power()
            if check.power is Power.ASLEEP:
                return check
            if check.power is Power.UNKNOWN:
                failed = check.problem not in (parse.NO_READINGS, _GARBAGE)
                problem = check.problem if failed else parse.NO_POWER_STATE
                return SmartAnswer(Power.UNKNOWN, problem=problem)
        options = [*_REPORT, *(() if self._old else _PENDING_DEFECTS)]
        if self.smart_type in _PLAIN_ATA_TYPES:
            options += _ERROR_RECOVERY
        return self._ask(options, check_power=ask_power)

    def _power(self) -> SmartAnswer:
        # A stopped SCSI disk passes for active, unless -i has smartctl test whether it is ready.
        scsi = self.smart_type == "scsi" or not (
            self._old or self.smart_type.startswith(_NOT_SCSI_TYPES)
        )
        return self._ask(["-i"] if scsi else [], check_power=True)

    def _ask(self, options: list[str], *, check_power: bool) -> SmartAnswer:
        check = ("-n", _OLD_POWER_CHECK if self._old else _POWER_CHECK) if check_power else ()
        result = self._run(*(["--json=o"] if self._json else []), *check, *options)
        # Sick drives exit non-zero with a full report, so the output comes before the status.
        answer = parse_report(result.stdout if result.stdout.strip() else result.stderr)
        unclear = answer.problem in (parse.NOT_A_REPORT, parse.NO_READINGS)
        if check_power and unclear and answer.report is None and result.exit_code in _BY_STATUS:
            return _BY_STATUS[result.exit_code]
        if answer.problem == parse.NOT_A_REPORT:
            return replace(answer, problem=_GARBAGE)
        return answer

    def start_self_test(self) -> str | None:
        """Start the short self-test, which wakes the drive. Return a problem, or None."""
        try:
            result = self._run("-t", "short")
        except ToolError as error:
            return error.one_line()
        _, text = parse.split_output(result.stdout)
        # A test that runs already is left alone, and is as good.
        if re.search(r"has begun|without aborting current test", text):
            return None
        return parse.problem_in(text) or _NO_SELF_TEST

    def _run(self, *options: str) -> ToolResult:
        if writes_to_disk(self.smart_type):
            raise ToolError("this smart_type would have smartctl write to the disk", "remove it")
        program = find_tool("smartctl")
        if program is None:
            raise ToolError(_NOT_INSTALLED)
        device_type = () if self.smart_type == "auto" else ("-d", self.smart_type)
        with self._lock:
            failure = _last_failures.get(self.path)
            if failure is None or not failure.still_running():
                try:
                    argv = [program, *device_type, *options, self._target()]
                    return run_tool(argv, timeout_s=TIMEOUT_S)
                except ToolError as error:
                    # Its traceback would keep megabytes of output alive.
                    failure = _last_failures[self.path] = ToolError(error.message)
                    failure.gone = error.gone
        raise ToolError(failure.message, _WAY_OUT)

    def _target(self) -> str:
        """With some RAID types smartctl would open the volume for writing, so name another way."""
        by_controller = "megaraid" in self.smart_type
        generic = any(kind in self.smart_type for kind in _GENERIC_TYPES)
        block = block_at(self.path) if by_controller or generic else None
        if not block or not (host := re.search(r"/host(\d+)/", os.path.realpath(block.folder))):
            return self.path
        if by_controller:
            return f"/dev/bus/{host[1]}"
        if names := list_dir(f"{block.whole.folder}/device/scsi_generic"):
            return f"/dev/{names[0]}"
        raise ToolError("this smart_type needs the kernel's module sg, which is not loaded")
