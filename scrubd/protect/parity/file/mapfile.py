"""Reads from a mapfile of GNU ddrescue what it has not copied."""

import re

from scrubd.core.errors import ScrubdError, describe
from scrubd.core.output import open_regular
from scrubd.core.ranges import Extent, RangeSet

_NUMBER = rb"(0[xX][0-9a-fA-F]{1,16}|0|[1-9][0-9]{0,18})"
_STATUS = re.compile(rb"%s\s+[-?*/FG+](\s+[0-9]+)?" % _NUMBER)
_BLOCK = re.compile(rb"%s\s+%s\s+([-?*/+])" % (_NUMBER, _NUMBER))
_LINE_BYTES_MAX = 64 * 1024
_HINT = "name the mapfile that ddrescue wrote with this image"


def read_mapfile(path: str) -> RangeSet:
    missing, end = RangeSet(), None
    try:
        with open_regular(path, ScrubdError(f"{path} is not a ddrescue mapfile", _HINT)) as file:
            for number, line in enumerate(iter(lambda: file.readline(_LINE_BYTES_MAX), b""), 1):
                if not (text := line.partition(b"#")[0].strip()):
                    continue
                if end is None and _STATUS.fullmatch(text):
                    end = 0
                    continue
                block = _BLOCK.fullmatch(text)
                if not block or end is None or (start := int(block[1], 0)) < end:
                    raise ScrubdError(f"{path} is not a ddrescue mapfile: see line {number}", _HINT)
                end = start + int(block[2], 0)
                if block[3] != b"+":
                    missing.add(Extent(start, end))
    except OSError as error:
        raise ScrubdError(f"cannot read {path}: {describe(error)}", _HINT) from None
    if not end:
        raise ScrubdError(f"{path} is not a ddrescue mapfile: it lists no block", _HINT)
    return missing
