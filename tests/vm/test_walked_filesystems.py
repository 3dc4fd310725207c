"""exFAT, FAT, HFS+ and F2FS under the kernel's own drivers. They are made on the host."""

import re
import struct

import pytest

from scrubd.core.units import MIB
from tests.rigs.filesystems import run
from tests.rigs.shelf import contents

pytestmark = pytest.mark.vm_full

TOP = "/var/tmp/walked"
CONFIG = f"""
discover: false
state_dir: {TOP}/state
socket: /run/walked.sock
metrics: {{listen: off}}
policy: {{signatures: on, smart_every: off, sleeps: no}}
disks: [{{match: {{serial: "WALKED*"}}}}]
"""
MAKERS = {"exfat": ("mkfs.exfat",), "vfat": ("mkfs.vfat",), "f2fs": ("mkfs.f2fs", "-q")}
PHOTOS = {name: contents(name, 3 * MIB // 2) for name in ("one.jpg", "it's two.jpg", "three.jpg")}
NAME = "it's two.jpg"


@pytest.fixture(scope="module")
def backup(guest):
    guest.put(f"{TOP}/scrubd.yaml", CONFIG)
    for name, content in PHOTOS.items():
        guest.put(f"{TOP}/photos/{name}", content)
    guest.run(f"touch -d 2020-01-01 {TOP}/photos/*")
    yield
    guest.run(f"rm -r {TOP}")


@pytest.fixture
def shell(guest, backup):
    """Runs commands as they were printed, with the test's config and a backup at hand."""

    def paste(command):
        own = f'scrubd() {{ command scrubd "$@" -c {TOP}/scrubd.yaml; }}'
        filled = command.replace("BACKUP_FILE", f'"{TOP}/photos/{NAME}"')
        done = guest.run(f"set +e +o pipefail; {own}\n{filled}", check=False)
        print(f"$ {command}\n{done.stdout}{done.stderr}")
        return done

    yield paste
    guest.run(f"umount -q /media/* || true; rm -rf {TOP}/state; rmdir /media/* || true")


def made(kind, folder):
    image = folder / "disk.img"
    if kind in MAKERS:
        run("truncate", "-s", 64 * MIB if kind == "f2fs" else 16 * MIB, image)
        run(*MAKERS[kind], image)
        return image
    # Debian's main has no mkfs.hfsplus, but xorriso puts a whole HFS+ into a CD's image.
    (folder / "top/photos").mkdir(parents=True)
    for name, content in PHOTOS.items():
        (folder / "top/photos" / name).write_bytes(content)
    run("xorriso", "-as", "mkisofs", "-hfsplus", "-o", folder / "cd.iso", folder / "top")
    data = (folder / "cd.iso").read_bytes()
    header_at = data.index(b"H+\0\4")
    block_bytes, blocks = struct.unpack_from(">II", data, header_at + 40)
    image.write_bytes(data[header_at - 1024 :][: block_bytes * blocks])
    return image


def put_photos(guest, device, where="photos"):
    copy = f"cp -r --preserve=timestamps {TOP}/photos /media/w/{where}"
    guest.run(f"mount -m {device} /media/w; {copy}; umount /media/w")


def middle_of(data, name=NAME):
    return data.index(PHOTOS[name][MIB // 2 :][:512])


def step(shell):
    return re.search(r"(?m)^  run +(.*)", shell("scrubd locate").stdout)[1]


@pytest.mark.parametrize("kind", [*MAKERS, "hfsplus"])
def test_the_printed_mount_lets_the_file_be_named(guest, shell, tmp_path, kind):
    image = made(kind, tmp_path)
    with guest.plugged(image, "WALKED1") as device:
        if kind in MAKERS:
            put_photos(guest, device)
        before = image.read_bytes()
        ask = f"scrubd locate {device} 0 --length {len(before) // 512 * 512} --json"
        command = shell(f"scrubd locate {device} 0 --json").json()["locations"][0]["command"]
        guest.run(command)
        places = shell(ask).json()["locations"]
        guest.run(f"umount {device}")
    for name in PHOTOS:
        at = middle_of(before, name)
        (place,) = [p for p in places if 0 <= at - p["offset_bytes"] < p["length_bytes"]]
        assert place["paths"] == [f"{command.split()[-1]}/photos/{name}"]
    assert sum(p["length_bytes"] for p in places if p["kind"] == "file") == 9 * MIB // 2
    assert places[0]["kind"] == "metadata" and "no file was found" in str(places)
    assert image.read_bytes() == before


def test_new_files_pass_and_a_flipped_bit_leads_to_a_restored_file(guest, shell, tmp_path):
    image = made("exfat", tmp_path)

    def plugged():
        return guest.plugged(image, "WALKED2")

    with plugged() as device:
        put_photos(guest, device)
        assert shell(f"sleep 3; scrubd verify {device}").code == 0
    with plugged() as device:
        guest.run(f"sleep 3; mount -m {device} /media/w; mkdir /media/w/new; cd /media/w/new")
        guest.run("head -c 2500K /dev/urandom > /media/w/new/a; umount /media/w")
    with plugged() as device:
        guest.run(f"sleep 3; mount -o ro {device} /media/w")
        assert shell(f"scrubd verify {device}").code == 0
        guest.run(f"umount {device}")
    data = bytearray(image.read_bytes())
    data[middle_of(data)] ^= 4
    image.write_bytes(data)
    with plugged() as device:
        guest.run(f"mount -o ro {device} /media/w")
        verdict = shell(f"scrubd verify {device}")
        assert verdict.code == 3 and NAME in " ".join(verdict.stdout.split())
        for _ in range(2):  # the copy, and then the end of the damaged file
            assert shell(step(shell)).code == 0
        shell(re.search(r"scrubd\s+errors\s+\S+\s+--ack", verdict.stdout)[0].replace("\n", " "))
        shell(f"scrubd verify {device}")
        errors = shell("scrubd errors --json").json()["errors"]
        guest.run(f"diff -r {TOP}/photos /media/w/photos; umount {device}")
    assert {error["status"] for error in errors} == {"healed"}


def test_a_bad_sector_on_exfat_is_cleared_and_one_in_its_table_stops_no_writing(guest, shell, rig):
    disk = rig(16 * MIB, seed=None)
    run("mkfs.exfat", disk.path)
    with guest.plugged(disk.file, "WALKED3") as device:
        put_photos(guest, device)
        disk.fail(middle_of(disk.peek(0, disk.size_bytes)), 512)
        guest.run(f"mount {device} /media/w")
        assert shell(f"scrubd verify {device}").code == 3
        for _ in range(2):
            shell(step(shell))
        shell(f"scrubd verify {device}")
        errors = shell("scrubd errors --json").json()["errors"]
        guest.run(f"diff -r {TOP}/photos /media/w/photos")
        disk.fail(MIB + 4096, 512)
        (place,) = shell(f"scrubd locate {device} 8MiB --json").json()["locations"]
        guest.run(f"touch /media/w/still-writable; umount {device}")
    assert {error["status"] for error in errors} == {"healed"}
    assert place["command"] == "mount -o remount,ro /media/w"
