"""One life: the host, the truth, and the way of a command past the rules."""

import contextlib
import itertools
import subprocess
import time

from tests.life import learning, product, rules
from tests.life.host import kill_with_children
from tests.life.said import Said
from tests.life.truth import Truth
from tests.rigs.wait import wait_until

_COMMAND_S_MAX = 180
_CLOCK_TICK_S = 0.02  # the kernel dates files by a coarse clock


class BrokenRuleError(Exception):
    """Ends a life."""


class Life:
    def __init__(self, host, *, keep_going, echo):
        self.host, self.disk, self.truth = host, host.disk, Truth(host.disk)
        self.random = None  # each step gets its own
        self.story = []
        self.last = None  # what the last command said
        self.advice = []  # the commands that scrubd has printed, and that are yet to be run
        self.made_s = int(time.time()) - 400 * 86400  # the date of the filesystem and its old files
        self.backed_up_s = 0.0
        self.database = None  # its bytes, as SQLite has left them
        self.lazily_edited = set()  # the files whose times may not have reached the disk
        self.unverified_steps = 1
        self.standings = set()  # on which the surfaces have been compared
        self.broken = {}  # the rules, each with what scrubd had said at its first breach
        self._keep_going, self._echo = keep_going, echo
        self._numbers = itertools.count(1)

    def note(self, line):
        self.story.append(line)
        if self._echo:
            print(line, flush=True)

    def new_name(self, pattern):
        return pattern.format(f"{next(self._numbers):03}")

    def breaks(self, rule, how):
        if rule not in self.broken:
            self.broken[rule] = self.last
            self.note(f"BROKEN {rule}: {how}")
        if not self._keep_going:
            raise BrokenRuleError

    def run(self, *words, meanwhile=None):
        """Run a command, hold what it said and did to every rule, and return that."""
        began_s = time.monotonic()
        said = self._run([str(word) for word in words], meanwhile)
        self.last = said
        took = f"exit {said.exit_code}, {time.monotonic() - began_s:.1f} s"
        self.note(f"      $ {' '.join(said.words)}  ({took})")
        for result in said.results("refused", "unreadable", "corrupt", "weak")[:3]:
            self.note(f"        {result['status']}: {result['message']}")
        for check in said.disk.get("checks", ()):
            if check["result"] != "proven" and check["name"] in ("data", "signatures"):
                self.note(f"        {check['name']}: {check['text']}")
        if problem := said.disk.get("problem"):
            self.note(f"        problem: {problem}")
        for rule, how in rules.broken_by(self, said):
            self.breaks(rule, how)
        learning.learn_from(self, said)
        return said

    def _run(self, words, meanwhile):
        host, truth = self.host, self.truth
        truth.look()
        parity = host.parity.read_bytes() if host.parity.exists() else None
        before = truth.bad(), len(truth.writes), parity
        process = host.start(*words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        try:
            if meanwhile:
                meanwhile(process)
            out, err = process.communicate(timeout=_COMMAND_S_MAX)
        except subprocess.TimeoutExpired:
            self.note(product.stacks_of(process, host.service))
            self.breaks("commands_end", f"{' '.join(words)} hangs")
            raise BrokenRuleError from None
        finally:
            kill_with_children(process)
        self.disk.end_outages()
        wait_until(self.disk.link_is_up, what="the link")
        if words[0] == "scrubd-mend" and host.plugged:
            host.flush()
        return Said(words, process.returncode, out, err, *before, *truth.look())

    def verify(self, *, meanwhile=None, as_json=True):
        self.unverified_steps = 0
        words = ["scrubd", "verify", self.host.device, *["--json"] * as_json]
        return self.run(*words, meanwhile=meanwhile)

    def mend(self, *words):
        return self.run("scrubd-mend", self.host.device, *words, "--yes", "--json")

    def list_findings(self):
        return self.run("scrubd", "errors", "--json")

    @contextlib.contextmanager
    def using_files(self):
        """Mount the disk for writing meanwhile, and then see where the files have come to lie."""
        host, truth = self.host, self.truth
        before = host.mounted
        if before != "rw":
            host.mount()
        time.sleep(_CLOCK_TICK_S)
        yield host.top
        for file in truth.files:
            file.runs = host.filesystem.runs(host.top / file.name)
            file.modified_ns = (host.top / file.name).stat().st_mtime_ns
        host.flush()
        if before != "rw":
            host.unmount()
        if before == "ro":
            host.mount("ro")
        *_, spoilt = truth.look()
        assert not spoilt, f"the test has lost track of the files at {spoilt[:3]}"
