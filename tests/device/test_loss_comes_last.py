"""A folder's names are not given up while its parity file may still bring them back."""

import json

from tests.rigs.albums import album_fixture  # noqa: F401


def test_a_parity_file_that_is_away_comes_before_giving_up_a_folders_names(album, tmp_path):
    disk, parity = album(), tmp_path / "parity"
    disk.add_photos("photos", 100)
    disk.put_away()
    disk.backup.mkdir()
    (disk.backup / "other").write_bytes(b"a backup that lacks the folder")
    assert disk.run(f"scrubd parity make {disk.disk.path} -o {parity}").returncode == 0
    disk.damage(disk.block_of("photos") + 1536)
    parity.rename(tmp_path / "away")

    [left] = json.loads(disk.mend("--from", disk.backup, "--json").stdout)["mends"]

    assert "--lose-data" not in left["command"]
    assert left["message"].index("may rebuild it") < left["message"].index("--lose-data")
