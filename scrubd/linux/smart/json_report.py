"""Reads smartctl's JSON. Any key may be absent, or hold something of another type."""

from collections.abc import Iterator

from scrubd.linux.smart import values
from scrubd.policy.smart.report import (
    LOG_ENTRIES_MAX,
    SelfTest,
    SelfTestKind,
    SelfTestResult,
    SmartReport,
)

_PROTOCOLS = ("ATA", "SCSI", "NVMe")
_SCSI_SELF_TESTS = 20
# The results of self-tests, as each standard numbers them.
_ATA_FAILED, _SCSI_FAILED, _NVME_FAILED = range(3, 9), range(4, 8), range(5, 8)
_IN_PROGRESS = 15
_RESULTS: dict[int | None, SelfTestResult] = {0: "passed", _IN_PROGRESS: "running"}
# ATA and SCSI have other numbers for a test in the foreground.
_KINDS: dict[int | None, SelfTestKind] = {1: "short", 2: "long", 129: "short", 130: "long"}
_SCSI_KINDS: dict[int | None, SelfTestKind] = {1: "short", 2: "long", 5: "short", 6: "long"}
_NVME_TEST_KINDS = (1, 2, 14)  # some USB bridges pad the log with noise
_SCAN_UNMENDED = (1, 4, 7, 8)  # of a background scan's "reassign status"


class JsonNode:
    """A place in a document, where a wrong turn leads to nothing and not to an exception."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __getitem__(self, path: str) -> "JsonNode":
        value = self.value
        for key in path.split("."):
            value = value.get(key) if isinstance(value, dict) else None
        return JsonNode(value)

    def __iter__(self) -> Iterator["JsonNode"]:
        return map(JsonNode, self.value if isinstance(self.value, list) else ())

    def __bool__(self) -> bool:
        return self.value is not None

    @property
    def count(self) -> int | None:
        return values.count(self.value)

    @property
    def flag(self) -> bool | None:
        return self.value if isinstance(self.value, bool) else None

    @property
    def text(self) -> str:
        return self.value if isinstance(self.value, str) else ""


def report_from_json(root: JsonNode, namespace: int | None) -> SmartReport:
    nvme = root["nvme_smart_health_information_log"]
    protocol = root["device.protocol"].text
    model = root["model_name"] or root["scsi_model_name"]
    sensors = (
        root["temperature.current"],  # 0 on some SAS drives whose other sensors work
        nvme["temperature"],
        root["scsi_environmental_reports.temperature_1.current"],
    )
    uncorrected = root["scsi_error_counter_log.read.total_uncorrected_errors"]
    defects = root["ata_pending_defects_log"] or root["scsi_pending_defects"]
    pending_lbas = [lba for row in defects["table"] if (lba := row["lba"].count) is not None]
    pending = SmartReport(
        pending_sectors=root["scsi_pending_defects.count"].count,
        pending_lbas=tuple(pending_lbas),
    )
    farm = root["seagate_farm_log"]
    rpm = root["rotation_rate"].count
    wear = (nvme["percentage_used"] or root["scsi_percentage_used_endurance_indicator"]).count
    namespace = namespace or next((row["id"].count for row in root["nvme_namespaces"]), None)
    report = SmartReport(
        protocol=protocol if protocol in _PROTOCOLS else None,
        model=values.label(model.value),
        serial=values.label(root["serial_number"].value),
        flash=True if nvme else None if rpm is None else rpm == 0,
        size_bytes=root["user_capacity.bytes"].count,
        total_bytes=root["nvme_total_capacity"].count,
        sector_bytes=root["logical_block_size"].count,
        alarms=values.nvme_alarms(nvme["critical_warning"].count, wear)
        or values.scsi_alarms(root["smart_status.scsi.ie_string"].text),
        wear_percent=wear,
        spare_percent=nvme["available_spare"].count,
        healthy=False if nvme["critical_warning"].count else root["smart_status.passed"].flag,
        power_on_hours=(root["power_on_time.hours"] or nvme["power_on_hours"]).count,
        temperature_celsius=next(filter(None, (values.celsius(s.value) for s in sensors)), None),
        reallocated_sectors=root["scsi_grown_defect_list"].count,
        uncorrectable_errors=(uncorrected or nvme["media_errors"]).count,
        physical_sector_bytes=root["physical_block_size"].count,
        farm_hours=(
            farm["page_1_drive_information.poh"] or farm["drive_information.power_on_hour"]
        ).count,
        spinups=root["scsi_start_stop_cycle_counter.accumulated_start_stop_cycles"].count,
        logged_errors=tuple(_logged_errors(root, namespace))[:LOG_ENTRIES_MAX],
        self_test_running=_self_test_running(root),
        error_recovery_limited=_error_recovery_limited(root),
    )
    counters = root["scsi_error_counter_log"]
    others = (counters[f"{kind}.total_uncorrected_errors"].count for kind in ("write", "verify"))
    endurance_used = root["endurance_used.current_percent"].count
    has_log = bool(root["ata_smart_self_test_log"] or root["nvme_self_test_log"])
    return values.merged(
        report,
        values.from_self_tests(_self_tests(root), was_read=has_log),
        values.from_ata_tables(_attributes(root), _statistics(root), report, endurance_used),
        values.from_scsi_logs(others, _scan_results(root), pending),
    )


def _statistics(root: JsonNode) -> dict[str, int | None]:
    pages = root["ata_device_statistics.pages"]
    return {row["name"].text: row["value"].count for page in pages for row in page["table"]}


def _scan_results(root: JsonNode) -> Iterator[values.ScanResult]:
    log = root["scsi_background_scan"]
    for key in log.value if isinstance(log.value, dict) else ():
        row = log[key]
        mended = row["reassign_status.value"].count not in _SCAN_UNMENDED
        yield values.ScanResult(row["lba"].count, row["sense_key.value"].count, mended)


def _attributes(root: JsonNode) -> dict[int, values.Attribute]:
    return {
        number: values.Attribute(
            row["name"].text,
            row["raw.string"].text or str(row["raw.value"].count),
            row["flags.value"].count or 0,
            row["when_failed"].text == "now",
            row["value"].count,
            row["thresh"].count,
        )
        for row in root["ata_smart_attributes.table"]
        if (number := row["id"].count) is not None
    }


def _self_tests(root: JsonNode) -> Iterator[tuple[SelfTest, int | None]]:
    log = root["ata_smart_self_test_log"]
    # The extended logs hold whole addresses, and the others only their low bits.
    for row in log["extended.table"] or log["standard.table"]:
        status = row["status.value"].count
        result = _result(status and status >> 4, _ATA_FAILED)
        result = "failed" if row["status.passed"].flag is False else result
        kind = _KINDS.get(row["type.value"].count, "other")
        yield SelfTest(kind, result, row["lifetime_hours"].count), row["lba"].count
    for number in range(_SCSI_SELF_TESTS):
        if row := root[f"scsi_self_test_{number}"]:
            kind = _SCSI_KINDS.get(row["code.value"].count, "other")
            result = _result(row["result.value"].count, _SCSI_FAILED)
            test = SelfTest(kind, result, row["power_on_time.hours"].count)
            yield test, row["lba_first_failure.value"].count
    for row in root["nvme_self_test_log.table"]:
        if (code := row["self_test_code.value"].count) in _NVME_TEST_KINDS:
            result = _result(row["self_test_result.value"].count, _NVME_FAILED)
            test = SelfTest(_KINDS.get(code, "other"), result, row["power_on_hours"].count)
            yield test, row["lba"].count


def _result(code: int | None, failures: range) -> SelfTestResult:
    return "failed" if code in failures else _RESULTS.get(code, "aborted")


def _logged_errors(root: JsonNode, namespace: int | None) -> Iterator[tuple[int, int | None]]:
    log = root["ata_smart_error_log"]
    for row in log["extended.table"] or log["summary.table"]:
        # The description has the whole address, which the short log's registers split in two.
        entry = values.ata_medium_error(row["error_number"].count, row["error_description"].text)
        if entry:
            yield entry
    for row in root["nvme_error_information_log.table"]:
        number = row["error_count"].count
        if number and values.is_nvme_medium_error(row["status_field.value"].count or 0):
            yield number, values.nvme_address(row["lba.value"].count, row["nsid"].count, namespace)


def _self_test_running(root: JsonNode) -> bool:
    return (
        (root["ata_smart_data.self_test.status.value"].count or 0) >> 4 == _IN_PROGRESS
        or root["scsi_self_test_0.result.value"].count == _IN_PROGRESS
        or bool(root["nvme_self_test_log.current_self_test_operation.value"].count)
    )


def _error_recovery_limited(root: JsonNode) -> bool | None:
    if root["ata_sct_capabilities.error_recovery_control_supported"].flag is False:
        return False
    return root["ata_sct_erc.read.enabled"].flag
