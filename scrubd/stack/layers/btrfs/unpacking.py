"""Undoes btrfs's compression of one extent. btrfs-progs needs the same two libraries."""

import ctypes
import zlib

from scrubd.core.errors import ScrubdError

_ZLIB, _LZO, _ZSTD = 1, 2, 3
_LENGTH_BYTES = 4  # before all of LZO's segments, and before each


def unpacked(data: bytes, compression: int, size_bytes: int, block_bytes: int) -> bytes:
    """`data` is whole blocks, with zeros after its end. So is the result."""
    result = None
    if compression == _ZLIB:
        result = _by_zlib(data, size_bytes)
    elif compression == _LZO:
        result = _by_lzo(data, block_bytes)
    elif compression == _ZSTD:
        result = _by_zstd(data, size_bytes)
    if result is None:
        raise ScrubdError("its rebuilt data cannot be decompressed", "restore it from a backup")
    return result.ljust(size_bytes, b"\0")


def _library(name: str) -> ctypes.CDLL:
    try:
        return ctypes.CDLL(name)
    except OSError:
        hint = "install btrfs-progs, which brings it along"
        raise ScrubdError(f"it is compressed, and that needs the library {name}", hint) from None


def _by_zlib(data: bytes, size_bytes: int) -> bytes | None:
    try:
        return zlib.decompressobj().decompress(data, size_bytes)
    except zlib.error:
        return None


def _by_zstd(data: bytes, size_bytes: int) -> bytes | None:
    zstd, size_t = _library("libzstd.so.1"), ctypes.c_size_t
    zstd.ZSTD_findFrameCompressedSize.restype = zstd.ZSTD_decompress.restype = size_t
    frame_bytes = zstd.ZSTD_findFrameCompressedSize(data, size_t(len(data)))
    if frame_bytes > len(data):  # an error is given as a huge size
        return None
    result = ctypes.create_string_buffer(size_bytes)
    count = zstd.ZSTD_decompress(result, size_t(size_bytes), data, size_t(frame_bytes))
    return result.raw[:count] if count <= size_bytes else None


def _by_lzo(data: bytes, block_bytes: int) -> bytes | None:
    """Each block of the file is packed by itself. No length lies across the end of a block."""
    lzo, result, block = _library("liblzo2.so.2"), b"", ctypes.create_string_buffer(block_bytes)
    at, end = _LENGTH_BYTES, min(int.from_bytes(data[:_LENGTH_BYTES], "little"), len(data))
    while at < end:
        length_bytes = int.from_bytes(data[at : at + _LENGTH_BYTES], "little")
        at += _LENGTH_BYTES + length_bytes
        segment, count = data[at - length_bytes : at], ctypes.c_size_t(block_bytes)
        given = segment, ctypes.c_size_t(len(segment)), block, ctypes.byref(count), None
        if lzo.lzo1x_decompress_safe(*given):
            return None
        result += block.raw[: count.value]
        if (left_bytes := -at % block_bytes) < _LENGTH_BYTES:
            at += left_bytes
    return result
