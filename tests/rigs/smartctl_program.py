"""The program that FakeSmartctl installs as `smartctl`: version 7.3 before an ATA drive.

It is copied out of the repository, so it imports only from the standard library.
"""

import json
import mmap
import os
import sys
import time

BANNER = [
    "smartctl 7.3 2022-02-28 r5338 [x86_64-linux] (test rig)",
    "A stand-in that answers for made-up drives",
    "",
]
ATTRIBUTE_NAMES = {
    1: "Raw_Read_Error_Rate",
    4: "Start_Stop_Count",
    5: "Reallocated_Sector_Ct",
    7: "Seek_Error_Rate",
    9: "Power_On_Hours",
    22: "Helium_Level",
    187: "Reported_Uncorrect",
    188: "Command_Timeout",
    194: "Temperature_Celsius",
    197: "Current_Pending_Sector",
    198: "Offline_Uncorrectable",
    199: "UDMA_CRC_Error_Count",
}
DATA_OPTIONS = {"-a", "-x", "-i", "-H", "-A", "-c", "-l", "-t"}
DATA_OPTIONS |= {"--all", "--xall", "--info", "--health", "--attributes", "--log", "--test"}
HUGE_BYTES = 16 << 20
TEST_TYPES = {"short": (1, "Short offline"), "long": (2, "Extended offline")}
TEST_RESULTS = {"passed": (0, "Completed without error"), "aborted": (25, "Aborted by host")}


def replace_file(path, text):
    with open(f"{path}.{os.getpid()}", "w") as file:
        file.write(text)
    os.replace(file.name, path)


def mark_active(folder, drive):
    replace_file(f"{folder}/active{drive['number']}", repr(time.monotonic()))


def is_asleep(folder, drive):
    try:
        with open(f"{folder}/active{drive['number']}") as file:
            active_s = float(file.read())
    except FileNotFoundError:
        active_s = 0
    if drive["power"] == "standby" and active_s < drive["power_set_s"]:
        return True
    quiet_s = time.monotonic() - max(active_s, drive["power_set_s"])
    return drive["standby_after_s"] is not None and quiet_s > drive["standby_after_s"]


def values(argv, short, long):
    """Return what is given for an option, as `-d X` or as `--device=X`."""
    spaced = [argv[at + 1] for at, word in enumerate(argv[:-1]) if word in (short, long)]
    return spaced + [word.partition("=")[2] for word in argv if word.startswith(f"{long}=")]


def find_drive(folder, argv):
    with open(f"{folder}/drives") as file:
        drives = json.load(file)
    there = [d for d in drives if os.path.realpath(d["path"]) == os.path.realpath(argv[-1])]
    members = [d for d in there if d["type"] in values(argv, "-d", "--device")]
    return (members or [d for d in there if d["type"] is None] or [None])[-1]


def refusal(drive, argv, asleep):
    """Return the message and exit status of a call that ends before it reads any data."""
    if drive is None:
        return f"Smartctl open device: {argv[-1]} failed: No such device", 2
    if "farm" in argv and drive["farm_hours"] is None:
        return "=======> INVALID ARGUMENT TO -l: farm", 1
    if drive["needs_type"]:
        return f"{argv[-1]}: requires option '-d cciss,N'", 1
    level, *statuses = (values(argv, "-n", "--nocheck") or ["never"])[-1].split(",")
    status = int(statuses[0]) if statuses else 2
    check = drive["power_check"] if level != "never" else None
    if check == "rejected":
        return f"Device is in SLEEP mode, exit({status})", status
    if check == "unsupported" and len(statuses) > 1:
        return f"CHECK POWER MODE not implemented, exit({statuses[1]})", int(statuses[1])
    if check in ("works", "wakes") and asleep and level != "sleep":
        return f"Device is in STANDBY mode, exit({status})", status
    if not any(word.partition("=")[0] in DATA_OPTIONS for word in argv):
        return f"Device is in {'STANDBY' if asleep else 'ACTIVE or IDLE'} mode", 0
    return None


def size_of(drive):
    """A partition answers with the size of its disk."""
    name = os.path.basename(os.path.realpath(drive["path"]))
    folder = os.path.realpath(f"/sys/class/block/{name}")
    if os.path.exists(f"{folder}/partition"):
        folder = os.path.dirname(folder)
    if not (name.startswith("loop") and os.path.exists(folder)):
        return 4_000_787_030_016
    with open(f"{folder}/size") as sectors:
        return int(sectors.read()) * 512


def identity(drive):
    size_bytes = drive["size_bytes"] or size_of(drive)
    lines = [
        "=== START OF INFORMATION SECTION ===",
        f"Device Model:     {drive['model']}",
        f"Serial Number:    {drive['serial']}",
        "Firmware Version: 1.0",
        f"User Capacity:    {size_bytes:,} bytes [{size_bytes / 1e12:.2f} TB]",
        "Sector Size:      512 bytes logical/physical",
        "Rotation Rate:    7200 rpm",
        "ATA Version is:   ACS-3 (minor revision not indicated)",
        "SMART support is: Available - device has SMART capability.",
        "SMART support is: Enabled",
        "",
        "=== START OF READ SMART DATA SECTION ===",
        "SMART overall-health self-assessment test result: "
        + ("PASSED" if drive["healthy"] else "FAILED!"),
    ]
    return lines, {
        "model_name": drive["model"],
        "serial_number": drive["serial"],
        "firmware_version": "1.0",
        "user_capacity": {"blocks": size_bytes // 512, "bytes": size_bytes},
        "logical_block_size": 512,
        "physical_block_size": 512,
        "rotation_rate": 7200,
        "smart_support": {"available": True, "enabled": True},
        "smart_status": {"passed": drive["healthy"]},
    }


def attributes(drive):
    given = {9: drive["power_on_hours"], 194: drive["temperature"]}
    given |= {int(number): raw for number, raw in drive["attributes"].items()}
    lines = [
        "SMART Attributes Data Structure revision number: 16",
        "Vendor Specific SMART Attributes with Thresholds:",
        "ID# ATTRIBUTE_NAME          FLAG     VALUE WORST THRESH TYPE      UPDATED  "
        "WHEN_FAILED RAW_VALUE",
    ]
    table = []
    for number, raw in sorted(given.items()):
        if raw is None:
            continue
        usual_name = ATTRIBUTE_NAMES.get(number, "Unknown_Attribute")
        name, raw = raw if isinstance(raw, list) else (usual_name, raw)
        lines.append(
            f"{number:3} {name:23} 0x0032   100   100   000    Old_age   Always       -       {raw}"
        )
        row = {"id": number, "name": name, "value": 100, "worst": 100, "thresh": 0}
        row |= {"when_failed": "", "flags": {"value": 50, "string": "-O--CK ", "prefailure": False}}
        table.append(row | {"raw": {"value": packed(str(raw)), "string": str(raw)}})
    fields = {"ata_smart_attributes": {"revision": 16, "table": table}}
    if drive["power_on_hours"] is not None:
        fields["power_on_time"] = {"hours": drive["power_on_hours"]}
    if drive["temperature"] is not None:
        fields["temperature"] = {"current": drive["temperature"]}
    return lines, fields


def packed(raw):
    """Return the 48 bits behind a raw string: in `16 (0 3)`, the higher words are in brackets."""
    low, *higher = [
        int(word) for word in raw.replace("(", " ").strip(")").split() if word.isdigit()
    ]
    return low + sum(word << 16 * place for place, word in enumerate(reversed(higher), 1))


def logs(drive):
    lines = ["SMART Error Log Version: 1", "No Errors Logged", ""]
    lines.append("SMART Self-test log structure revision number 1")
    log = {"revision": 1, "count": 0}
    if (lba := drive["self_test_lba"]) is None and not drive["self_tests"]:
        lines.append("No self-tests have been logged.  [To run self-tests, use: smartctl -t]")
    elif lba is not None:
        # The hour of a past test must not move with the drive's age.
        hours, failure = 100 + lba % 1000, "Completed: read failure"
        lines += [
            "Num  Test_Description    Status                  Remaining  LifeTime(hours)  "
            "LBA_of_first_error",
            f"# 1  Short offline       {failure}       90%  {hours:8}         {lba}",
        ]
        status = {"value": 121, "string": failure, "remaining_percent": 90, "passed": False}
        test = {"type": {"value": 1, "string": "Short offline"}, "status": status}
        log |= {"count": 1, "error_count_total": 1, "error_count_outdated": 0}
        log["table"] = [test | {"lifetime_hours": hours, "lba": lba}]
    for kind, result, hours in drive["self_tests"]:
        (code, name), (value, words) = TEST_TYPES[kind], TEST_RESULTS[result]
        test = {"type": {"value": code}, "status": {"value": value}, "lifetime_hours": hours}
        log.setdefault("table", []).append(test)
        lines.append(f"#{len(log['table']):2}  {name:19} {words:29} 00%  {hours:8}         -")
    return lines, {
        "ata_smart_data": {"self_test": {"status": {"value": 249 * drive["testing"]}}},
        "ata_smart_error_log": {"summary": {"revision": 1, "count": 0}},
        "ata_smart_self_test_log": {"standard": log},
    }


def error_recovery(drive):
    if (tenths := drive["erc_deciseconds"]) is None:
        return ["SCT Error Recovery Control command not supported"], {}
    shown = f"{tenths:6} ({tenths / 10:.1f} seconds)" if tenths else "Disabled"
    timer = {"enabled": True, "deciseconds": tenths} if tenths else {"enabled": False}
    lines = [
        "SCT Error Recovery Control:",
        f"           Read: {shown}",
        f"          Write: {shown}",
    ]
    return lines, {"ata_sct_erc": {"read": timer, "write": timer}}


def farm(drive):
    lines = [
        "Seagate Field Access Reliability Metrics log (FARM) (GP Log 0xa6)",
        "\tFARM Log Page 1: Drive Information",
        f"\t\tPower on Hours: {drive['farm_hours']}",
        "\t\tModel Number: ",
    ]
    log = {"supported": True, "page_1_drive_information": {"poh": drive["farm_hours"]}}
    return lines, {"seagate_farm_log": log}


def report(drive, argv):
    """Return the text lines, the JSON fields and the exit status."""
    if values(argv, "-t", "--test"):
        return ["Testing has begun."], {}, 0
    sections = [farm] if "farm" in argv else [identity, attributes]
    if {"-a", "-x", "selftest"} & set(argv):
        sections.append(logs)
    if "scterc" in values(argv, "-l", "--log") or "-x" in argv:
        sections.append(error_recovery)
    lines, fields = [], dict(drive["more_json"])
    for section in sections:
        more_lines, more_fields = section(drive)
        lines += [*more_lines, ""]
        fields |= more_fields
    return lines, fields, 8 * (not drive["healthy"]) + 128 * (drive["self_test_lba"] is not None)


def show(argv, lines, fields, status, message=None):
    style = next((word for word in argv if word == "-j" or word.startswith("--json")), None)
    if style is None:
        print("\n".join(BANNER + lines))
        return
    about = {"version": [7, 3], "argv": ["smartctl", *argv], "exit_status": status}
    if "o" in style.partition("=")[2]:
        about["output"] = BANNER + lines
    opened = not message or message.startswith(("Device is in", "CHECK POWER MODE"))
    if message:
        severity = "information" if opened else "error"
        about["messages"] = [{"string": message, "severity": severity}]
    whole = {"json_format_version": [1, 0], "smartctl": about}
    whole["local_time"] = {"time_t": int(time.time())}
    if opened:
        kind = (values(argv, "-d", "--device") or ["sat"])[-1]
        whole["device"] = {"name": argv[-1], "info_name": argv[-1], "type": kind, "protocol": "ATA"}
    print(json.dumps(whole | fields, indent=2))


def misbehave(folder, mode):
    if mode == "garbage":
        os.write(1, b'{"smartctl": \xff\xfe\x00\x1b[2J' + bytes(range(256)))
    elif mode == "huge":
        sys.stdout.write("x" * HUGE_BYTES)
    while mode in ("endless", "hang") and os.path.exists(folder):
        if mode == "endless":
            os.write(1, b"and so on\n" * 100)
        time.sleep(0.01)


def main(folder, argv):
    if not argv or "--version" in argv or "-V" in argv:
        print("\n".join(BANNER))
        return 0
    drive = find_drive(folder, argv)
    asleep = drive is not None and is_asleep(folder, drive)
    refused = refusal(drive, argv, asleep)
    # Without -d, smartctl probes for the type before it checks the power state.
    spins = drive is not None and (
        not refused or drive["power_check"] == "wakes" or not values(argv, "-d", "--device")
    )
    if spins:
        mark_active(folder, drive)
    number = drive["number"] if drive else None
    call = [time.monotonic(), argv, number, asleep and spins, not refused, os.getpid()]
    with open(f"{folder}/calls", "a") as calls:
        calls.write(json.dumps(call) + "\n")
    if refused:
        message, status = refused
        show(argv, [message], {}, status, message)
        return status
    if drive["counted_as_read"]:
        os.preadv(os.open(drive["path"], os.O_RDONLY | os.O_DIRECT), [mmap.mmap(-1, 4096)], 0)
    time.sleep(drive["delay_s"])
    if drive["output"] is not None or drive["mode"] != "report":
        sys.stdout.write(drive["output"] or "")
        misbehave(folder, drive["mode"])
        return drive["exit_status"] or 0
    testing = f"{folder}/testing{number}"
    if drive["self_test_lasts"] and values(argv, "-t", "--test"):
        replace_file(testing, "")
    lines, fields, status = report(drive | {"testing": os.path.exists(testing)}, argv)
    status = status if drive["exit_status"] is None else drive["exit_status"]
    show(argv, lines, fields, status)
    return status


if __name__ == "__main__":
    sys.exit(main(os.path.dirname(os.path.abspath(__file__)), sys.argv[1:]))
