"""The writes of one disk's parity, as the scrub of the disk that holds it sees them."""

from scrubd.reader.traffic import TrafficWatch


def count(folder, writes, in_flight=0):
    (folder / "stat").write_text(f"0 0 0 0 {writes} 0 {writes * 8} 0 {in_flight} 0 0")


def test_they_are_no_use_of_it_but_those_of_others_still_are(tmp_path, monkeypatch):
    monkeypatch.setattr("scrubd.reader.traffic._FILE_IO_WAIT_S_MAX", 600)
    count(tmp_path, 0)
    scrub, parity = TrafficWatch([str(tmp_path)]), TrafficWatch([str(tmp_path)])
    assert scrub.look().touched and not scrub.look().touched
    with parity.own_file_io():
        count(tmp_path, 5)
    assert not scrub.look().touched
    count(tmp_path, 6)
    assert scrub.look().requests == 1
    with parity.own_file_io():
        count(tmp_path, 9)
    use = scrub.look()
    assert use.touched and not use.wrote  # it was in use just before
    scrub.close(), parity.close()
