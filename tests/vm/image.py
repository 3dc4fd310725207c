"""Builds the guest's kernel, initramfs and root disk, once for each recipe.

`python -m tests.vm.image [NAME]` builds them ahead of the tests and prints their folder.
"""

import fcntl
import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "scrubd"

PACKAGES = """
    linux-image-amd64 tiny-initramfs systemd-sysv udev dbus kmod procps
    python3 python3-click python3-rich python3-yaml python3-psutil python3-prometheus-client
    python3-sdnotify python3-crc32c python3-chardet python3-humanfriendly python3-venv
    smartmontools sg3-utils hdparm mdadm dmsetup lvm2 cryptsetup-bin
    e2fsprogs xfsprogs btrfs-progs fdisk gdisk strace curl
    ntfs-3g snapraid thin-provisioning-tools apprise python3-jinja2
""".split()  # noqa: SIM905

# Most of the build's time would go into files that no test uses.
UNUSED_MODULES = """
    sound net/netfilter net/wireless net/bluetooth drivers/gpu drivers/net drivers/media
    drivers/infiniband drivers/iio drivers/staging drivers/comedi drivers/hid drivers/isdn
""".split()  # noqa: SIM905
DPKG_OPTIONS = [
    "force-unsafe-io",
    "path-exclude=/etc/kernel/postinst.d/*",
    *(f"path-exclude=/usr/share/{folder}/*" for folder in ("doc", "info", "locale", "man")),
    *(f"path-exclude=/lib/modules/*/kernel/{folder}/*" for folder in UNUSED_MODULES),
]

# Runs in the new root. The agent's code comes from QEMU at each boot, so it is not in the recipe.
CUSTOMIZE = """
rm -f /etc/dpkg/dpkg.cfg.d/99mmdebstrap
echo force-unsafe-io > /etc/dpkg/dpkg.cfg.d/unsafe-io
echo guest > /etc/hostname
echo '127.0.0.1 localhost guest' > /etc/hosts
echo '/dev/vda / ext4 defaults 0 0' > /etc/fstab
mktirfs -o /boot/initrd -m no -M no \
    --include-modules=virtio_pci,virtio_blk,virtio_console,qemu_fw_cfg,crc32c_generic,ext4 \
    "$(ls /lib/modules)"
cat > /etc/systemd/system/agent.service <<UNIT
[Service]
ExecStart=/usr/bin/python3 -IS /sys/firmware/qemu_fw_cfg/by_name/opt/agent/raw
Restart=always
StandardError=journal+console
[Install]
WantedBy=multi-user.target
UNIT
systemctl enable agent.service
systemctl mask smartmontools.service mdmonitor.service mdmonitor-oneshot.service \
    lvm2-monitor.service e2scrub_reap.service getty.target serial-getty@.service timers.target \
    systemd-logind.service systemd-random-seed.service systemd-pstore.service
# Arrays and volume groups start when a test says so, not when udev sees a member.
ln -s /dev/null /etc/udev/rules.d/64-md-raid-assembly.rules
ln -s /dev/null /etc/udev/rules.d/69-lvm.rules
"""


class Recipe(NamedTuple):
    suite: str
    packages: list[str]
    dpkg_options: list[str]
    customize: str


# Debian 13 keeps its modules under /usr.
_OPTIONS_13 = [option.replace("=/lib/", "=/usr/lib/") for option in DPKG_OPTIONS]
# DKMS compiles OpenZFS, which takes a quarter of an hour.
_ZFS = ["linux-headers-amd64", "zfs-dkms", "zfsutils-linux"]
RECIPES = {
    "debian-12": Recipe("bookworm", PACKAGES, DPKG_OPTIONS, CUSTOMIZE),
    "debian-13": Recipe("trixie", PACKAGES, _OPTIONS_13, CUSTOMIZE),
    "debian-13-zfs": Recipe("trixie", PACKAGES + _ZFS, _OPTIONS_13, CUSTOMIZE),
}
DEFAULT_IMAGE = "debian-12"


def ensure_image(name=DEFAULT_IMAGE):
    """Return the folder that holds vmlinuz, initrd and root.img, building it if need be."""
    recipe = RECIPES[name]
    folder = CACHE / f"image-{hashlib.sha256(repr(tuple(recipe)).encode()).hexdigest()[:12]}"
    CACHE.mkdir(parents=True, exist_ok=True)
    with open(CACHE / f"{name}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            _build(recipe, CACHE / f"building-{name}").rename(folder)
    return folder


def _build(recipe, folder):
    # A build that was killed may have left /dev, /proc or /sys mounted in its tree.
    subprocess.run(["rm", "-rf", "--one-file-system", folder], check=True)
    folder.mkdir()
    root = folder / "root"
    _run(
        *("unshare", "--mount", "mmdebstrap", "--variant=apt", "--architectures=amd64"),
        f"--components={'main,contrib' if 'zfs-dkms' in recipe.packages else 'main'}",
        f"--include={','.join(recipe.packages)}",
        *(f"--dpkgopt={option}" for option in recipe.dpkg_options),
        '--customize-hook=chroot "$1" sh -ec "$CUSTOMIZE"',
        *(recipe.suite, root, *_mirrors()[:1]),
        CUSTOMIZE=recipe.customize,
    )
    shutil.move(next(root.glob("boot/vmlinuz-*")), folder / "vmlinuz")
    shutil.move(root / "boot/initrd", folder / "initrd")
    _run("mke2fs", "-q", "-t", "ext4", "-d", root, folder / "root.img", "4G")
    shutil.rmtree(root)
    return folder


def _mirrors():
    """This machine's mirrors of Debian. With none, mmdebstrap takes Debian's own."""
    return _run("apt-get", "indextargets", "--format", "$(REPO_URI)", "Release: bookworm").split()


def _run(*words, **variables):
    done = subprocess.run(words, env=os.environ | variables, capture_output=True, text=True)
    if done.returncode:
        output = (done.stdout + done.stderr)[-4000:]
        raise RuntimeError(f"cannot build the guest's image:\n{output}")
    return done.stdout


if __name__ == "__main__":
    print(ensure_image(*sys.argv[1:]))
