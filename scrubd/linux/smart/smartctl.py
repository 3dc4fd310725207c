"""Asks one drive about itself through smartctl. A run may block for 30 s. No call raises."""

import os
import re
import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from scrubd.linux.block import block_at
from scrubd.linux.container import why_no_smart
from scrubd.linux.disk import Disk
from scrubd.linux.smart import arguments, parse
from scrubd.linux.smart.parse import Power, SmartAnswer, parse_report
from scrubd.linux.smart.quirks import harm_of_asking
from scrubd.linux.smart.values import merged
from scrubd.linux.sysfs import list_dir
from scrubd.linux.tools import ToolError, ToolResult, ToolTimeout, find_tool, run_tool
from scrubd.policy.smart.report import SmartReport
from scrubd.policy.smart.self_tests import Kind

TIMEOUT_S = 30.0
# Without the two statuses, standby looks like a failed open, and a drive that cannot be asked
# is queried all the same.
_POWER_CHECK = "standby,3,5"
_OLD_POWER_CHECK = "standby"
_BY_STATUS = {
    3: SmartAnswer(Power.ASLEEP),
    5: SmartAnswer(Power.UNKNOWN, problem=parse.NO_POWER_STATE),
}
_GENERIC_TYPES = ("cciss", "areca")
_NOT_SCSI_TYPES = ("sat", "ata", "nvme", "usb", "snt")
_SEAGATE_MODELS = r"(?i)(seagate |ST\d|OOS\d)"
_FARM_HINT = "[try: -l farm]"  # for those that are sold under another name

_FARM_TOO_NEW = "reading it needs smartctl 7.4 or later"
_FARM_FAILED = "smartctl could not read it"
_NOT_INSTALLED = "smartctl is not installed; install smartmontools, or set `smart_every: off`"
_WAY_OUT = "try `smartctl -a` on the device by hand, or set `smart_every: off`"
_GARBAGE = f"smartctl printed no report; {_WAY_OUT}"
_SELF_TESTS_OFF = "set self_test and long_self_test to off"
_NO_SELF_TEST = f"the drive did not start a self-test (NVMe needs smartctl 7.4); {_SELF_TESTS_OFF}"
_NO_BRIDGED_SELF_TEST = (
    "a self-test may reset a USB bridge; "
    f"for a SATA disk set `smart_type: sat`, or {_SELF_TESTS_OFF}"
)
_BRIDGE_HUNG = (
    "smartctl did not finish through this USB bridge, which another try may reset; it is not "
    "run again until scrubd restarts or the disk has another smart_type"
)

# By device, so that a reload does not add a second smartctl to one that is stuck in the kernel.
_last_failures: dict[str, ToolError] = {}
# Why smartctl is run no more, by disk and type. Not by device: after a reset, that is a new one.
_given_up: dict[tuple[str, str], str] = {}
# Those, by the same key, on which a run for a further log has failed. They still get their reports.
_no_further_logs: set[tuple[str, str]] = set()


class Smartctl:
    def __init__(self, path: str, smart_type: str, *, usb: bool = False, disk_id: str = "") -> None:
        """With the type "auto" smartctl probes the device, which may wake it."""
        self.path = path
        self.smart_type = smart_type
        self._usb = usb
        self._key = disk_id or path, smart_type
        self._json = True
        self._old = False  # smartctl is older than 7.3
        self._farm: tuple[object, SmartReport] = None, SmartReport()  # with whose, and when
        self._lock = threading.Lock()

    @classmethod
    def of(cls, disk: Disk) -> "Smartctl":
        return cls(disk.path, disk.smart_type or "auto", usb=disk.usb, disk_id=disk.id)

    @property
    def asks_raid_member(self) -> bool:
        """The report is then that of one member, whose addresses are not the volume's."""
        return arguments.reaches_raid_member(self.smart_type)

    def poll(
        self, *, ask_power: bool, self_tests: bool = False, thorough: bool = False
    ) -> SmartAnswer:
        """Read the report. With `ask_power`, only from a drive that says that it is awake.

        `thorough`: it is for a verification, so an ATA drive's logs are read through a bridge too.
        """
        answer = self._adapting(partial(self._report, ask_power, self_tests))
        # A bridge may have hidden the drive's model until now.
        model = answer.report.model if answer.report else None
        if self.smart_type == "auto" and (harm := harm_of_asking(model)):
            _given_up[self._key] = harm
        if (report := answer.report) and report.has_readings:
            bridged = arguments.is_bridged(self.smart_type, usb=self._usb)
            # The bridges that are known to reset when a log is read are those to NVMe.
            if not bridged or (thorough and report.protocol == "ATA"):
                if bridged and report.self_tests is None:
                    fuller = self._further(arguments.WITH_SELF_TESTS, ask_power)
                    answer = fuller if fuller.report and fuller.report.has_readings else answer
                answer = self._with_farm(answer, ask_power)
        if answer.power is Power.AWAKE and not ask_power:  # some drives answer in their sleep
            return replace(answer, power=Power.UNKNOWN)
        return answer

    def _with_farm(self, answer: SmartAnswer, ask_power: bool) -> SmartAnswer:
        """The log is large, and only its hours are wanted, so it is read once in an hour."""
        report = answer.report
        assert report
        is_seagate = re.match(_SEAGATE_MODELS, report.model or "") and not report.flash
        if report.farm_hours is not None or not (is_seagate or _FARM_HINT in answer.text):
            return answer
        if self._farm[0] != (moment := (report.serial, report.power_on_hours)):
            too_old = SmartAnswer(Power.UNKNOWN, problem=parse.TOO_OLD)
            said = too_old if self._old else self._further(arguments.FARM, ask_power)
            if said.power is Power.ASLEEP:
                return answer
            if said.report and said.report.farm_hours is not None:
                self._farm = moment, SmartReport(farm_hours=said.report.farm_hours)
            else:
                problems = {parse.TOO_OLD: _FARM_TOO_NEW, parse.NO_FARM: None}
                problem = problems.get(said.problem or "", _FARM_FAILED)
                self._farm = moment, SmartReport(farm_problem=problem)
        return replace(answer, report=merged(report, self._farm[1]))

    def _further(self, options: tuple[str, ...], ask_power: bool) -> SmartAnswer:
        """Ask a drive that has just answered for more, in a run that may fail by itself."""
        if self._key not in _no_further_logs and self._key not in _given_up:
            try:
                return self._ask(options, check_power=ask_power)
            except ToolError:
                _no_further_logs.add(self._key)
                _given_up.pop(self._key, None)
        return SmartAnswer(Power.UNKNOWN)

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

    def _report(self, ask_power: bool, self_tests: bool) -> SmartAnswer:
        if ask_power and self._old:
            # It would query a drive that cannot tell, so the check is a run of its own.
            check = self._power()
            if check.power is Power.ASLEEP or check.fault:
                return check
            if check.power is Power.UNKNOWN:
                failed = check.problem not in (parse.NO_READINGS, _GARBAGE)
                problem = check.problem if failed else parse.NO_POWER_STATE
                return SmartAnswer(Power.UNKNOWN, problem=problem)
        options = arguments.report_options(
            self.smart_type, usb=self._usb, self_tests=self_tests, old=self._old
        )
        return self._ask(options, check_power=ask_power)

    def _power(self) -> SmartAnswer:
        # A stopped SCSI disk passes for active, unless -i has smartctl test whether it is ready.
        scsi = self.smart_type == "scsi" or not (
            self._old or self.smart_type.startswith(_NOT_SCSI_TYPES)
        )
        return self._ask(("-i",) if scsi else (), check_power=True)

    def _ask(self, options: tuple[str, ...], *, check_power: bool) -> SmartAnswer:
        check = ("-n", _OLD_POWER_CHECK if self._old else _POWER_CHECK) if check_power else ()
        result = self._run(*(["--json=o"] if self._json else []), *check, *options)
        # Sick drives exit non-zero with a full report, so the output comes before the status.
        answer = parse_report(
            result.stdout if result.stdout.strip() else result.stderr, self._namespace()
        )
        if answer.maybe_broken:
            closer = parse_report(self._run("-r", "ioctl", *check, "-i").stdout)
            return closer if closer.power is Power.AWAKE and not closer.report else answer
        unclear = answer.problem in (parse.NOT_A_REPORT, parse.NO_READINGS)
        if check_power and unclear and answer.report is None and result.exit_code in _BY_STATUS:
            return _BY_STATUS[result.exit_code]
        if answer.problem == parse.NOT_A_REPORT:
            return replace(answer, problem=_GARBAGE)
        return answer

    def _namespace(self) -> int | None:
        block = block_at(self.path) if self.smart_type == "nvme" else None
        return block.whole.integer("nsid") if block else None

    def start_self_test(self, kind: Kind = "short") -> str | None:
        """Start a self-test, which wakes the drive. Return a problem, or None."""
        if not arguments.can_self_test(self.smart_type, usb=self._usb):
            return _NO_BRIDGED_SELF_TEST
        try:
            result = self._run("-t", kind)
        except ToolError as error:
            return error.one_line()
        _, text = parse.split_output(result.stdout)
        # A test that runs already is left alone, and is as good.
        if re.search(r"has begun|without aborting current test", text):
            return None
        return parse.problem_in(text) or _NO_SELF_TEST

    def _run(self, *options: str) -> ToolResult:
        if self._key in _given_up:
            raise ToolError(_given_up[self._key])
        if arguments.writes_to_disk(self.smart_type):
            raise ToolError("this smart_type would have smartctl write to the disk", "remove it")
        if denial := why_no_smart(self.smart_type):
            raise ToolError(denial)
        program = find_tool("smartctl")
        if program is None:
            raise ToolError(_NOT_INSTALLED)
        device_type = arguments.type_options(self.smart_type)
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
                    bridged = arguments.is_bridged(self.smart_type, usb=self._usb)
                    if bridged and isinstance(error, ToolTimeout):
                        _given_up[self._key] = _BRIDGE_HUNG
        if self._key in _given_up:
            raise ToolError(_given_up[self._key])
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
