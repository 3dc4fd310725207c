"""What the owner of a lone disk is told at each step of docs/guide/protect.md."""

from pathlib import Path

from tests.device.test_rot_in_use import idle_folder  # noqa: F401
from tests.rigs.filesystems import run
from tests.rigs.mending import Mender
from tests.rigs.protected import BLOCK, KIB, MIB, POLICY, lone_disk_fixture, noise  # noqa: F401


def words(result):
    return " ".join((result.stdout + result.stderr).split())


def test_each_command_leads_to_what_the_parity_can_give_back(idle_folder, lone_disk, daemon):  # noqa: F811
    files = {f"{n}.jpg": noise(n, 2 * MIB) for n in range(4)}
    lone = lone_disk("ext4", files, 16 * MIB).protect(daemon, parity=idle_folder)
    lone.disk.corrupt(lone.middle("0.jpg"))
    lone.lose(lone.middle("1.jpg"))
    lone.lose(lone.middle("2.jpg"))
    lone.lose(lone.middle("3.jpg"), 12 * KIB)  # too much for it

    said = words(lone.scrubd.run("verify", lone.disk.path))
    assert said.index(f"from parity: scrubd-mend {lone.disk.path}") < said.index("--ack")
    assert "Parity It is stored, and covers" in said
    lone.scrubd.wait(lambda: list(lone.commands().values()).count([]) == 3, "the advice")
    lone.scrubd.wait(lambda: len(lone.commands()) == len(files), "the names")
    assert "To get those back: scrubd-mend" in words(lone.scrubd.run("errors"))

    assert lone.mends("--to", lone.copies, "--file", lone.top / "1.jpg")[0] == 0
    run("cp", "-p", "--backup=numbered", lone.copies / "1.jpg", lone.top / "1.jpg")
    said = words(lone.scrubd.run("locate"))
    assert "1.jpg.~1~ advice once the copy that has taken its place is checked, delete it" in said


def test_a_parity_that_is_away_is_named_before_data_is_given_up(idle_folder, rig, daemon):  # noqa: F811
    (folder := Path(idle_folder, "parity")).mkdir()
    disk = rig(4 * MIB)
    mender = Mender(disk, daemon(disk, policy=POLICY | {"parity": str(folder)}, start=False))
    assert mender.scrubd.run("verify", disk.path).returncode == 0
    away = folder.rename(folder.with_name("away"))
    disk.fail(MIB, BLOCK)
    mender.scrubd.run("scan", disk.path)
    assert "Before you give up any data, mount the disk" in words(mender.mend("--yes"))
    away.rename(folder)
    result = mender.mend("--yes")
    assert result.returncode == 0 and "is not there" not in words(result)


def test_a_file_in_doubt_gets_a_copy_of_its_earlier_data(idle_folder, lone_disk, daemon):  # noqa: F811
    files = {f"{n}.jpg": noise(n, 2 * MIB) for n in range(2)}
    lone = lone_disk("ext4", files, 16 * MIB).protect(daemon, parity=idle_folder)
    lone.disk.corrupt(lone.middle("0.jpg"))
    for block in range(4):  # too many for it
        for sector in range(8):
            lone.disk.corrupt(lone.middle("1.jpg") + block * BLOCK + sector * 512)
    for name in files:
        (lone.top / name).chmod(0o600)
    lone.flush()
    for command in (("verify", lone.disk.path), ("status",), ("errors",)):
        assert "--to FOLDER --file PATH" in words(lone.scrubd.run(*command)), command
    assert "--to FOLDER --file PATH" in words(lone.mend("--yes"))

    for name, status in (("0.jpg", "unproven"), ("1.jpg", "corrupt")):
        code, results = lone.mends("--to", lone.copies, "--file", lone.top / name)
        assert (code, {result["status"] for result in results.values()}) == (3, {status})
    assert {p.name: p.read_bytes() for p in lone.copies.iterdir()} == {"0.jpg": files["0.jpg"]}
