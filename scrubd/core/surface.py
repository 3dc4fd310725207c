"""How long reads take across a disk, in a record whose size does not depend on the disk's."""

from dataclasses import dataclass, field

ZONES = 256


@dataclass
class Surface:
    """The lists stay empty until the first read, so that a disk at rest costs nothing."""

    # The mean in each zone: of this pass where it has come by, or else of the last. 0 is unknown.
    read_us: list[float] = field(default_factory=list)
    reads: list[int] = field(default_factory=list)  # in this pass
    last_pass_read_s: float | None = None  # the mean over all zones

    def note_read(self, share: float, duration_s: float) -> None:
        """Take a segment that lies this share of the way through the disk."""
        if not self.reads:
            self.read_us, self.reads = [0] * ZONES, [0] * ZONES
        zone = min(int(share * ZONES), ZONES - 1)
        self.reads[zone] += 1
        mean_us = self.read_us[zone] + (duration_s * 1e6 - self.read_us[zone]) / self.reads[zone]
        self.read_us[zone] = round(mean_us, 2)  # each digit is written with every save

    def restart_pass(self) -> None:
        self.reads = [0] * len(self.reads)

    def end_pass(self) -> None:
        """Each zone counts alike, however often errors had it read."""
        means_us = [mean for mean, reads in zip(self.read_us, self.reads, strict=True) if reads]
        self.last_pass_read_s = round(sum(means_us) / len(means_us)) / 1e6 if means_us else None
        self.read_us, self.reads = [round(mean) for mean in self.read_us], [0] * len(self.reads)
