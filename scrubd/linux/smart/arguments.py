"""What is safe to ask of smartctl, for each way in which a drive is attached."""

# smartctl's names for USB bridges, as the start of its -d. With "auto" it picks one of them.
_BRIDGE_TYPES = ("auto", "usb", "snt")
_ATA_TYPES = ("sat", "ata", "usb")
# smartctl talks to these RAID bridges by overwriting a sector of the volume.
_WRITING_TYPES = ("jmb39x", "jms56x")
_RAID_TYPES = ("megaraid", "cciss", "3ware", "areca", "aacraid", "hpt", "sssraid")

# Identity, health and attributes. Some bridges reset when a log is read through them.
_BASICS = ("-i", "-H", "-A")
_SELF_TESTS = ("-c", "-l", "selftest")
# -a has only the low bits of addresses. smartctl skips the logs that a drive or protocol lacks.
_EVERYTHING = ("-a", "-l", "xerror", "-l", "xselftest", "-l", "devstat", "-l", "background")
_PENDING_DEFECTS = ("-l", "defects")
# Asking for this is a write to a log of the drive's, which bridges and controllers may mishandle.
_ERROR_RECOVERY = ("-l", "scterc")
WITH_SELF_TESTS = _BASICS + _SELF_TESTS
FARM = ("-l", "farm")  # from smartctl 7.4


def writes_to_disk(smart_type: str) -> bool:
    return any(kind in smart_type for kind in _WRITING_TYPES)


def reaches_raid_member(smart_type: str) -> bool:
    return any(kind in smart_type for kind in _RAID_TYPES)


def is_bridged(smart_type: str, *, usb: bool) -> bool:
    return usb or smart_type.startswith(_BRIDGE_TYPES)


def can_self_test(smart_type: str, *, usb: bool) -> bool:
    """Through a bridge, only if the config says that the drive is ATA: those to NVMe may reset."""
    return not is_bridged(smart_type, usb=usb) or smart_type.startswith(_ATA_TYPES)


def type_options(smart_type: str) -> tuple[str, ...]:
    if smart_type == "nvme":
        # smartctl 7.4 would ask for one namespace's self-test log, which some drives refuse and
        # log as an error. This number stands for all namespaces.
        return "-d", "nvme,0xffffffff"
    return () if smart_type == "auto" else ("-d", smart_type)


def report_options(smart_type: str, *, usb: bool, self_tests: bool, old: bool) -> tuple[str, ...]:
    """`self_tests`: scrubd starts them, and needs their results. `old`: smartctl is before 7.3."""
    if is_bridged(smart_type, usb=usb):
        return WITH_SELF_TESTS if self_tests and can_self_test(smart_type, usb=usb) else _BASICS
    options = _EVERYTHING + (() if old else _PENDING_DEFECTS)
    return options + (_ERROR_RECOVERY if smart_type in ("sat", "ata") else ())
