"""A first installation. The file's name puts it first, which spares the others theirs."""

from tests.vm.machine import SERIALS


def test_the_service_is_active_and_scrubbing_with_no_further_step(guest, package):
    package.purge()
    try:
        package.install()
        assert package.property("ActiveState") == "active"
        assert package.property("UnitFileState") == "enabled"
        for serial in SERIALS.values():
            package.wait_for_disk(serial, lambda disk: disk["read_bytes"])
        guest.run("ls /usr/share/man/man8/scrubd.8.gz /usr/share/man/man5/scrubd.yaml.5.gz")
    finally:
        package.reset()
