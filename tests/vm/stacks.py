"""Builds stacks of md, LUKS and LVM in the guest, and takes them down again."""

import contextlib
import json
import re
import textwrap
from pathlib import Path

from tests.rigs import truth

FOLDER = "/dev/shm/stack"
MOUNT = "/srv/stack"
ARRAY = "/dev/md42"

# Each function takes the devices below, and prints the device that it makes.
FUNCTIONS = f"""
mkdir -p {FOLDER}; md={ARRAY}; folder={MOUNT}
disk() {{ truncate -s "$2" {FOLDER}/$1; losetup -Pf --show {FOLDER}/$1; }}
disks() {{ for n in $(seq 0 $(($1 - 1))); do disk $n "$2"; done; }}
partition() {{
    printf 'label: %s\\n1MiB,\\n' "$1" | sfdisk -q --no-reread --no-tell-kernel "$2" >&2
    partx -u "$2"; [[ $2 == *[0-9] ]] && echo "$2p1" || echo "$2"1
}}
array() {{
    local options=$1; shift
    mdadm -q --create $md --run --assume-clean -n $# $options "$@" >&2; echo $md
}}
luks() {{
    printf key | cryptsetup -q luksFormat --pbkdf pbkdf2 --pbkdf-force-iterations 1000 \\
        --luks2-keyslots-size 256k --offset 2048 "$1" - >&2
    printf key | cryptsetup open --key-file - "$1" stack-luks; echo /dev/mapper/stack-luks
}}
lvm_in_two_pieces() {{
    lvm >&2 <<END
vgcreate -q -s 1m stack $1
lvcreate -qy -Zn -n data stack $1:$(($2 / 2 + 3))-$(($2 + 2)) -l $(($2 / 2))
lvextend -q -l $2 stack/data $1:1-$(($2 / 2))
END
    echo /dev/mapper/stack-data
}}
ext4() {{
    mkfs.ext4 -qF -b 4096 -E nodiscard,lazy_itable_init=0,lazy_journal_init=0 "$1"
    mkdir -p $folder; mount "$1" $folder
}}
"""

TAKE_DOWN = f"""
systemctl stop stack-scrubd
umount -q {MOUNT}*
udevadm settle
[ -e /dev/mapper/stack-my--data -o -e /dev/mapper/stack-pool ] && vgchange -q -an stack
for name in stack-data stack-wide stack-paths; do
    [ -e /dev/mapper/$name ] && dmsetup remove --retry $name
done
# LUKS lies above the array in one stack, and below it in another.
[ -e /dev/mapper/stack-luks ] && mdadm -q --stop {ARRAY}
[ -e /dev/mapper/stack-luks ] && dmsetup remove --retry stack-luks
mdadm -q --stop /dev/md4[2-9]
losetup -nO NAME,BACK-FILE | while read -r loop file; do
    [[ $file == {FOLDER}/* ]] && losetup -d $loop
done
rm -rf {FOLDER}
"""


@contextlib.contextmanager
def stack(guest, script):
    """Run `script` with the functions above, and yield the words that it prints."""
    try:
        yield guest.run(FUNCTIONS + textwrap.dedent(script)).stdout.split()
    finally:
        guest.run(f"set +e\n{TAKE_DOWN}", check=False)


def in_guest(guest, script):
    """Run Python with the names of tests.rigs.truth, and return the JSON that it prints."""
    source = Path(truth.__file__).read_text()
    return json.loads(guest.python(f"{source}\nimport json\n{textwrap.dedent(script)}").stdout)


def assert_opened_only_to_read(guest, trace):
    """Check the output of `strace -y`, and return the disks and volumes that were opened."""
    pattern = r"(?m)^(.*)= \d+<(/dev/(?:sd|vd|nvme|loop|md|dm-)\w+)"
    opens = re.findall(pattern, guest.get(trace).decode())
    assert opens
    assert [call for call, _ in opens if "O_RDONLY" not in call or "O_EXCL" in call] == []
    return {device for _, device in opens}
