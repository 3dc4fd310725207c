"""Where the contents of some files of an NTFS lie."""

from collections import defaultdict
from collections.abc import Collection

from scrubd.linux.fsmap import FileMap, Ownership
from scrubd.linux.io.device import Device
from scrubd.linux.volume import Volume
from scrubd.stack.layers.ntfs.file_table import FileRecord, Ntfs
from scrubd.stack.queries import TimeLimit


def plain_files(
    volume: Volume, numbers: Collection[int], deadline: TimeLimit
) -> dict[int, tuple[FileMap, int]]:
    """Return each file's map, and how much of it is valid. Packed or encrypted ones have none."""
    records: dict[int, list[FileRecord]] = defaultdict(list)
    with Device(volume.path) as device:
        ntfs = Ntfs(device, volume, deadline)
        for record in ntfs.records():
            if record.number in numbers:
                records[record.number].append(record)
        own = {number: ntfs.record(number) for number in records}
    found = {}
    for number, parts in records.items():
        streams = [stream for record in parts for stream in record.streams]
        times = first.times if (first := own[number]) else []
        if len(streams) != 1 or streams[0].is_encoded or not times:
            continue
        size_bytes, valid_bytes, _ = streams[0]
        runs = [
            Ownership(run.extent, number, offset_bytes=run.offset_bytes)
            for record in parts
            for run in record.runs
            if run.is_content
        ]
        stamp = str(times[0].changed_s)
        found[number] = FileMap(size_bytes, runs, times[0].modified_s, stamp), valid_bytes
    return found
