"""Asks one drive about itself through smartctl. Calls block for up to 30 s, and never raise."""

import os
import re
import threading
from dataclasses import replace

from scrubd.linux import smart_parse
from scrubd.linux.block import block_at
from scrubd.linux.smart_parse import Power, SmartAnswer, parse_report
from scrubd.linux.sysfs import list_dir
from scrubd.linux.tools import ToolError, ToolResult, find_tool, run_tool

__all__ = ["Power", "SmartAnswer", "Smartctl", "parse_report"]

TIMEOUT_S = 30.0
# Without the two statuses, standby looks like a failed open, and a drive that cannot be asked
# is queried all the same.
_POWER_CHECK = ("-n", "standby,3,5")
# -a has only the low bits of addresses. smartctl skips the logs that a drive or protocol lacks.
_REPORT = ("-a", "-l", "xerror", "-l", "xselftest", "-l", "defects")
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


class Smartctl:
    def __init__(self, path: str, smart_type: str) -> None:
        """With the type "auto" smartctl probes the device, which may wake it."""
        self.path = path
        self.smart_type = smart_type
        self._format: tuple[str, ...] = ("--json=o",)
        self._lock = threading.Lock()

    @property
    def asks_raid_member(self) -> bool:
        """The report is then that of one member, whose addresses are not the volume's."""
        return any(kind in self.smart_type for kind in _RAID_TYPES)

    def poll(self, *, ask_power: bool) -> SmartAnswer:
        """Read the report. With `ask_power`, only from a drive that says that it is awake."""
        options = [*(_POWER_CHECK if ask_power else ()), *_REPORT]
        if self.smart_type in _PLAIN_ATA_TYPES:
            options += _ERROR_RECOVERY
        try:
            answer = _answer(self._run(*self._format, *options))
            if answer.problem == smart_parse.JSON_ABORT and self._format:
                # smartctl 7.3 does this on a SCSI disk that lists a pending defect.
                self._format = ()
                answer = _answer(self._run(*options))
        except ToolError as error:
            return SmartAnswer(Power.UNKNOWN, problem=error.one_line())
        if answer.power is Power.AWAKE and not ask_power:  # some drives answer in their sleep
            return replace(answer, power=Power.UNKNOWN)
        return answer

    def power(self) -> Power:
        """Ask for the power state alone: of an ATA drive, with a single command."""
        if self.smart_type == "auto":
            return Power.UNKNOWN
        # A stopped SCSI disk passes for active, unless -i has smartctl test whether it is ready.
        readiness = () if self.smart_type.startswith(_NOT_SCSI_TYPES) else ("-i",)
        try:
            return _answer(self._run("--json=o", *_POWER_CHECK, *readiness)).power
        except ToolError:
            return Power.UNKNOWN

    def start_self_test(self) -> str | None:
        """Start the short self-test, which wakes the drive. Return a problem, or None."""
        try:
            result = self._run("-t", "short")
        except ToolError as error:
            return error.one_line()
        _, text = smart_parse.split_output(result.stdout)
        # A test that runs already is left alone, and is as good.
        if re.search(r"has begun|without aborting current test", text):
            return None
        return smart_parse.problem_in(text) or _NO_SELF_TEST

    def _run(self, *options: str) -> ToolResult:
        if any(kind in self.smart_type for kind in _WRITING_TYPES):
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


def _answer(result: ToolResult) -> SmartAnswer:
    # Sick drives exit non-zero with a full report, so the output decides and not the status.
    answer = parse_report(result.stdout if result.stdout.strip() else result.stderr)
    if answer.problem == smart_parse.NOT_A_REPORT:
        return replace(answer, problem=_GARBAGE)
    return answer
