"""Takes out of a report what cannot be true of its drive. Such a value is unknown, and not 0."""

from dataclasses import replace

from scrubd.policy.smart.report import FailedSelfTest, SmartReport

_SECTOR_SIZES = range(512, 65537)
# A drive runs out of spares long before it has lost a twentieth of its sectors. Larger counts are
# filler, such as 0x64646464, or have run below zero.
_LOST_SHARE_MAX = 20
_COUNT_MAX = 2**28
_WORD_MAX = 0xFFFF
_HOURS_MAX = 30 * 365 * 24  # some drives count minutes, or start from 894,794
# What logs hold in place of an address: none, or one that does not fit in 28, 32 or 48 bits.
_NO_ADDRESS = (0, 2**28 - 1, 2**32 - 1, 2**48 - 1)
_LBA_END = 2**48
_WEAR_MAX = 255  # some ATA drives say that from their first day
_CELSIUS_MAX = 99  # only NVMe drives run hotter


def plausible(report: SmartReport) -> SmartReport:
    sector_bytes = report.sector_bytes if (report.sector_bytes or 0) in _SECTOR_SIZES else None
    sectors = (report.size_bytes or 0) // (sector_bytes or 512) or _LBA_END
    count_max = min(max(sectors // _LOST_SHARE_MAX, _WORD_MAX), sectors, _COUNT_MAX)

    def address(lba: int | None) -> int | None:
        return None if lba in _NO_ADDRESS else _up_to(sectors - 1, lba)

    def count(name: str) -> int | None:
        return _up_to(count_max, getattr(report, name))

    ata = report.protocol == "ATA"
    # Some flash controllers keep the errors that they did correct in the device statistics.
    past_errors_max = _WORD_MAX if ata and report.flash else count_max
    celsius, physical_bytes = report.temperature_celsius, report.physical_sector_bytes
    no_spare_known = report.spare_percent == 0 and report.healthy is not False
    return replace(
        report,
        sector_bytes=sector_bytes,
        physical_sector_bytes=physical_bytes if (physical_bytes or 0) in _SECTOR_SIZES else None,
        power_on_hours=_up_to(_HOURS_MAX, report.power_on_hours),
        farm_hours=_up_to(_HOURS_MAX, report.farm_hours),
        statistics_hours=_up_to(_HOURS_MAX, report.statistics_hours),
        temperature_celsius=celsius if report.protocol == "NVMe" else _up_to(_CELSIUS_MAX, celsius),
        pending_sectors=count("pending_sectors"),
        reallocated_sectors=count("reallocated_sectors"),
        uncorrectable_errors=count("uncorrectable_errors"),
        reported_uncorrectable=count("reported_uncorrectable"),
        past_errors=_up_to(past_errors_max, report.past_errors),
        crc_errors=_up_to(_COUNT_MAX, report.crc_errors),
        wear_percent=_up_to(_WEAR_MAX - 1 if ata else _WEAR_MAX, report.wear_percent),
        spare_percent=None if no_spare_known else _up_to(100, report.spare_percent),
        failed_self_tests=tuple(
            FailedSelfTest(test.power_on_hours, address(test.lba))
            for test in report.failed_self_tests
        ),
        logged_errors=tuple((number, address(lba)) for number, lba in report.logged_errors),
        pending_lbas=tuple(filter(address, report.pending_lbas)),
    )


def _up_to(highest: int, value: int | None) -> int | None:
    return value if value is not None and value <= highest else None
