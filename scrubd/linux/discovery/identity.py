"""Gives each disk an id that outlives its kernel name, and keeps twins apart."""

import os
import re
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from scrubd.linux.block import Block
from scrubd.linux.discovery.kinds import is_ata, is_nvme
from scrubd.linux.sysfs import ancestors, read_bytes, read_text

_WORD_LENGTH_MAX = 64
_PCI_ADDRESS = re.compile(r"[0-9a-f]{4,}:[0-9a-f]{2}:[0-9a-f]{2}\.[0-7]")
_SCSI_ADDRESS = re.compile(r"[0-9]+:([0-9]+:[0-9]+:[0-9]+)")
_COUNTING = "0123456789ABCDEF0123456789ABCDEF"
# The model in VPD page 0x89, which holds the drive's ATA IDENTIFY data from byte 60.
_ATA_MODEL = slice(60 + 2 * 27, 60 + 2 * 47)


@dataclass(frozen=True)
class Identity:
    claim: str  # the id, unless a twin has it
    place: str
    model: str | None = None
    serial: str | None = None
    vendor: str | None = None
    weakness: str | None = None  # what stands in for a serial, if anything has to
    second_claim: str = ""  # by model and serial, for when the WWN turns out to be a whole batch's

    @property
    def whereabouts(self) -> str:
        """What to store with the id, so that it later goes to this disk and not to a twin."""
        return f"{self.place} {self.serial}" if self.second_claim else self.place


def _digest(text: str) -> str:
    return f"{zlib.crc32(os.fsencode(text)):08x}"


def id_word(text: str) -> str:
    """Return text fit for an id, and so for a file name, a label and a command line."""
    word = re.sub(r"[^A-Za-z0-9.:+-]+", "_", text).strip("_").lstrip(".-")
    if word and len(word) <= _WORD_LENGTH_MAX and text.isascii():
        return word
    return f"{word[: _WORD_LENGTH_MAX - 9]}_{_digest(text)}".lstrip("_")


def file_identity(path: str, offset_bytes: int = 0) -> Identity:
    """An image has one id, whether it is read as a file or through a loop device."""
    digest = _digest(f"{path}\0{offset_bytes}")
    return Identity(f"file-{id_word(os.path.basename(path))[:24]}-{digest}", place=digest)


def identify(block: Block) -> Identity:
    """Return who a whole device says it is."""
    if block.backing_file:
        return file_identity(block.backing_file, block.integer("loop/offset") or 0)
    place = _place(block)
    if claim := _volume_claim(block):
        return Identity(claim, place)
    model, serial = _model(block), _serial(block)
    name, weakness = id_word(model or "disk"), None
    table = block.udev_value("ID_PART_TABLE_UUID") or block.udev_value("ID_FS_UUID")
    by_serial = second_claim = ""
    if serial and not _is_placeholder(serial):
        namespace = block.integer("nsid") or 1
        by_serial = f"{name}_{id_word(serial)}" + (f"_{namespace}" if namespace != 1 else "")
    if wwn := _wwn(block):
        claim, second_claim = f"wwn-0x{wwn}", by_serial
    elif by_serial:
        claim = by_serial
    elif block.usb_dir and table:
        # Disks take turns in a dock, and a plug goes into whichever port is free.
        claim, weakness = f"{name}_{id_word(table)}", "the UUID written on it"
    else:
        claim, weakness = f"{name}@{place}", "its port" if place != block.name else "its name"
    vendor = block.text("device/vendor") or None
    return Identity(claim, place, model, serial, vendor, weakness, second_claim)


def _volume_claim(block: Block) -> str | None:
    if name := block.text("dm/name"):
        return f"dm-{id_word(name)}-{_digest(block.text('dm/uuid'))}"
    if uuid := re.sub("[:-]", "", block.text("md/uuid") or block.udev_value("MD_UUID")):
        return f"md-{id_word(uuid)}"
    links = block.udev.links if block.udev else ()
    return next((id_word(link) for link in links if link.startswith("zvol/")), None)


def _wwn(block: Block) -> str | None:
    # An NVMe drive's EUI is left alone: many share one, and kernels differ in which they show.
    if is_nvme(block):
        return None
    # udev comes first, because it has asked the drive and not the USB bridge in front of it.
    text = block.udev_value("ID_WWN_WITH_EXTENSION") or block.udev_value("ID_WWN")
    if not text and not block.usb_dir:
        text = block.text("device/wwid")
    match = re.fullmatch(r"(?:0x|naa\.)([0-9a-f]{16}|[0-9a-f]{32})", text.lower())
    return match[1] if match and not _is_placeholder(match[1][1:]) else None


def _is_placeholder(number: str) -> bool:
    """Recognise what bridges report for want of a number: 000000000001, 0123456789ABCDEF."""
    number = number.upper()
    if len(number) < 8:
        return not number.strip("0")
    return len(set(number[:-1])) == 1 or number in _COUNTING or number in "1234567890" * 3


def _tidy(text: str) -> str:
    return " ".join(text.replace("\0", " ").split())


def label_of(block: Block) -> str | None:
    """Return the label that udev has noted, of the largest filesystem that has one."""
    for part in sorted([block, *block.partitions], key=lambda part: -part.size_bytes):
        if label := _tidy(part.udev_text("ID_FS_LABEL_ENC") or part.udev_value("ID_FS_LABEL")):
            return label
    return None


def _model(block: Block) -> str | None:
    return (
        _tidy(block.udev_text("ID_MODEL_ENC"))
        or (_ata_model(block) if is_ata(block) else "")
        or _tidy(block.text("device/model") or block.text("device/name"))
        or None
    )


def _ata_model(block: Block) -> str:
    """Return the model in full, which device/model cuts to 16 characters."""
    words = (read_bytes(f"{block.folder}/device/vpd_pg89") or b"")[_ATA_MODEL]
    return _tidy(os.fsdecode(bytes(words[index ^ 1] for index in range(len(words) & ~1))))


def _serial(block: Block) -> str | None:
    short = block.udev_value("ID_SERIAL_SHORT")
    page = read_bytes(f"{block.folder}/device/vpd_pg80") or b""
    candidates = (
        block.udev_value("ID_SCSI_SERIAL"),
        short if block.udev_value("ID_BUS") != "scsi" else "",  # on SCSI, it is mostly the WWN
        os.fsdecode(page[4:]),
        block.text("device/serial") or block.text("serial"),
        read_text(f"{block.usb_dir}/serial") or "" if block.usb_dir else "",
        short,
    )
    return next(filter(None, map(_tidy, candidates)), None)


def _place(block: Block) -> str:
    """Return the port as /dev/disk/by-path has it, or else its parts that a boot leaves alone."""
    if path := block.udev_value("ID_PATH"):
        return id_word(path)
    parts: list[str] = []
    for folder in reversed(ancestors((block.nvme_paths or [block])[0].folder)):
        name = os.path.basename(folder)
        if _PCI_ADDRESS.fullmatch(name):
            parts = [f"pci-{name}"]
        elif folder == block.usb_dir:
            parts.append(f"usb-{name.partition('-')[2]}")
        elif re.fullmatch(r"ata[0-9]+", name):
            parts.append(f"ata-{read_text(f'{folder}/ata_port/{name}/port_no') or name}")
        elif address := _SCSI_ADDRESS.fullmatch(name):
            parts.append(f"scsi-{address[1]}")
    return id_word("-".join(parts) or block.name)


def without_shared_wwns(identities: Sequence[Identity], known: Mapping[str, str]) -> list[Identity]:
    """Have a disk go by its serial if one with another serial has, or has had, its WWN."""
    serials: dict[str, set[str | None]] = {}
    for identity in identities:
        if identity.second_claim:
            serials.setdefault(identity.claim, set()).add(identity.serial)

    def is_shared(identity: Identity) -> bool:
        if owner := known.get(identity.claim, "").partition(" ")[2]:
            return owner != identity.serial
        return len(serials[identity.claim]) > 1 or identity.second_claim in known

    return [
        replace(who, claim=who.second_claim) if who.second_claim and is_shared(who) else who
        for who in identities
    ]


def assign_ids(identities: Sequence[Identity], known: Mapping[str, str]) -> list[str]:
    """Return a different id for each disk. `known` has the last `whereabouts` of each stored id."""
    known_places = {disk_id: seen.partition(" ")[0] for disk_id, seen in known.items()}
    claimants: dict[str, list[int]] = {}
    for index, identity in enumerate(identities):
        claimants.setdefault(identity.claim, []).append(index)
    had_twins = {disk_id.rpartition("@")[0] for disk_id in known_places}
    ids = _made_unique([f"{identity.claim}@{identity.place}" for identity in identities])
    for claim, indexes in claimants.items():
        free = [index for index in indexes if ids[index] not in known_places]
        free.sort(key=lambda index: identities[index].place)
        stayed = [index for index in free if identities[index].place == known_places.get(claim)]
        # In a new port, one of a pair of twins could be either. It starts anew, since taking
        # the other's progress would report as read what was not.
        moved = len(indexes) == 1 and claim not in had_twins
        if stayed or (free and (moved or claim not in known_places)):
            ids[(stayed or free)[0]] = claim
    return ids


def _made_unique(ids: list[str]) -> list[str]:
    """Number the twins that not even a port tells apart."""
    counts: dict[str, int] = {}
    result = []
    for name in ids:
        counts[name] = counts.get(name, 0) + 1
        result.append(name if counts[name] == 1 else f"{name}+{counts[name]}")
    return result
