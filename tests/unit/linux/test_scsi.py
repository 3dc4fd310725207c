"""Reads by SG_IO, against a scripted drive."""

import errno
import functools
import os

import pytest

from scrubd.core.ranges import Extent
from scrubd.core.reads import Outcome, Way, by_way
from scrubd.core.units import KIB, MIB
from scrubd.linux.io.device import Device
from scrubd.linux.io.scsi import Sense, parse_sense
from scrubd.linux.ioctls import native_request
from tests.drive.kernel import Kernel

SEGMENT = Extent(MIB, 2 * MIB)


@pytest.fixture
def attach(monkeypatch, tmp_path):
    return functools.partial(Kernel, monkeypatch, tmp_path)


def read(kernel, extent, way):
    with Device(kernel.path) as device:
        return device.read(by_way(extent, way))


@pytest.mark.parametrize("start_lba", [0, 2048, 2**32])
def test_a_read_gives_the_data_of_its_partition_in_small_commands(attach, start_lba):
    kernel = attach(start_lba=start_lba, size_bytes=start_lba * 512 + 4 * MIB)
    kernel.drive.write(start_lba + 2048, data := os.urandom(MIB))
    result = read(kernel, SEGMENT, Way.ONCE)
    assert (result.way, bytes(result.data)) == (Way.ONCE, data)
    shape = (0x88, 16) if start_lba >> 32 else (0x28, 10)
    assert [(command[0], len(command)) for command in kernel.commands] == [shape] * 16


@pytest.mark.parametrize("way", [Way.ONCE, Way.FUA, Way.VERIFY])
def test_a_failure_is_one_command_and_has_the_drives_address(attach, way):
    kernel = attach(start_lba=2048, fail_s=28)
    kernel.drive.bad.add(256 + 300)
    result = read(kernel, SEGMENT, way)
    assert (result.outcome, result.errno, result.timed_out) == (Outcome.BAD, errno.ENODATA, False)
    assert (result.failed_part, len(kernel.unit.failed)) == (Extent(1228800, 1229312), 1)


@pytest.mark.parametrize("sense", [(3, 0, 0), (4, 0, 0), (0xB, 0, 0)])
def test_vague_sense_is_not_retried_and_blames_the_command(attach, sense):
    kernel = attach("bot", read_error=sense, tells_address=False)
    kernel.drive.bad.add(273)
    result = read(kernel, SEGMENT, Way.ONCE)
    assert result.failed_part == Extent(MIB + 64 * KIB, MIB + 128 * KIB)
    assert len(kernel.unit.failed) == 1


@pytest.mark.parametrize(("has_fua", "way"), [(True, Way.FUA), (False, Way.ONCE)])
def test_fua_is_sent_only_where_the_kernel_would_send_it(attach, has_fua, way):
    kernel = attach(has_fua=has_fua)
    assert read(kernel, SEGMENT, Way.FUA).way is way
    assert {entry["fua"] for entry in kernel.unit.log} == {way is Way.FUA}


@pytest.mark.parametrize(("field", "value"), [("resid", 512), ("host_status", 7), ("status", 8)])
def test_an_answer_that_proves_nothing_is_followed_by_a_plain_read(attach, field, value):
    kernel = attach()
    kernel.spoil = lambda header: setattr(header, field, value)
    result = read(kernel, SEGMENT, Way.ONCE)
    assert (result.ok, result.way, len(kernel.commands)) == (True, Way.PLAIN, 1)


def test_sense_data_that_comes_with_a_transport_error_is_not_believed(attach):
    kernel = attach()
    kernel.drive.bad.add(256)

    def spoil(header):
        header.host_status = 7
        kernel.drive.bad.clear()

    kernel.spoil = spoil
    assert read(kernel, SEGMENT, Way.ONCE).ok


def test_a_timeout_is_not_tried_again(attach):
    kernel = attach(fail_s=40)
    kernel.drive.bad.add(256)
    assert read(kernel, SEGMENT, Way.ONCE).timed_out
    assert len(kernel.unit.log) == 1


def test_no_command_leaves_the_device(attach):
    kernel = attach(size_bytes=MIB + 4096)
    assert read(kernel, SEGMENT, Way.VERIFY).outcome is Outcome.GONE
    assert not kernel.commands


@pytest.mark.parametrize(
    ("text", "sense"),
    [
        ("f0 00 03 00001234 0a 00000000 11 04", Sense(3, 0x11, 0x1234)),
        ("70 00 03 00001234 0a 00000000 11 04", Sense(3, 0x11)),
        ("72 03 11 04 000000 10 0302 0000 000a8000 0000000200000001", Sense(3, 0x11, 2**33 + 1)),
        ("72 03 11 04 000000 0c 000a0000 0000000200000001", Sense(3, 0x11)),
        ("72 03 11 04 000000 0c 000a8000 0000", Sense(3, 0x11)),
        ("f1 00 03 00001234 0a 00000000 0c 02", Sense()),
        ("", Sense()),
    ],
)
def test_sense_data(text, sense):
    assert parse_sense(bytes.fromhex(text)) == sense


@pytest.mark.parametrize("machine", ["ppc64le", "mips64", "aarch64"])
def test_ioctl_numbers_follow_the_architecture(monkeypatch, machine):
    monkeypatch.setattr(os, "uname", lambda: os.uname_result(("Linux", "", "", "", machine)))
    usual = [0x1268, 0x80086601, 0xC020660B]  # BLKSSZGET, FS_IOC_GETFLAGS and FS_IOC_FIEMAP
    wanted = usual if machine == "aarch64" else [0x20001268, 0x40086601, 0xC020660B]
    assert list(map(native_request, usual)) == wanted
