"""One of two clients that share a SQLite database and hold locks against each other, on every mount, until /finish appears."""

import fcntl
import os
import signal
import sqlite3
import subprocess
import sys
import threading
import time
import traceback

ME = int(sys.argv[1])
RIVAL = 3 - ME
AT_ONCE = fcntl.LOCK_EX | fcntl.LOCK_NB
# A call that takes longer is reported.
SLOW = 0.1


def say(*words):
    os.write(1, (" ".join(map(str, words)) + "\n").encode())


def die():
    traceback.print_exc()
    os._exit(1)


def in_thread(work):
    def run():
        try:
            work()
        except BaseException:  # noqa: BLE001
            die()

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    return thread


def refused(take):
    try:
        take()
    except (BlockingIOError, PermissionError):
        return True
    return False


class Mount:
    def __init__(self, name):
        self.name = name
        self.root = "/mnt/" + name.replace("/", "-")
        self.directory = self.root + "/" + name.replace("/", "-")
        self.finished = False
        os.makedirs(self.directory, exist_ok=True)

    def open(self, name, flags=0):
        return os.open(f"{self.directory}/{name}", os.O_RDWR | os.O_CREAT | flags)

    def meet(self, point):
        os.close(self.open(f"{point}-{ME}"))
        while not os.path.exists(f"{self.directory}/{point}-{RIVAL}"):
            time.sleep(0.1)

    def probe(self):
        """Keeps a write and a lock call in flight, which under NFSv3 have a connection each."""
        file = self.open(f"probe-{ME}", os.O_SYNC)
        calls = [
            lambda: os.pwrite(file, b"probe", 0),
            lambda: fcntl.lockf(file, AT_ONCE),
            lambda: fcntl.lockf(file, fcntl.LOCK_UN),
        ]
        while not self.finished:
            began = time.monotonic()
            for call in calls:
                call()
            took = time.monotonic() - began
            if took > SLOW:
                say("slow", self.name, f"{took:.3f}", f"client {ME} at {began:.3f}")
            time.sleep(0.05)

    def wait_in_line(self):
        fcntl.flock(self.open("line"), fcntl.LOCK_EX)
        assert os.path.exists(f"{self.directory}/releasing"), "a waiter was granted a held lock"

    def work(self):
        whole, rivals_whole, ranges = (
            self.open(f"flock-{ME}"),
            self.open(f"flock-{RIVAL}"),
            self.open("ranges", os.O_SYNC),
        )
        fcntl.flock(whole, AT_ONCE)
        fcntl.lockf(ranges, AT_ONCE, 10, 10 * ME)
        fcntl.lockf(self.open(f"alone-{ME}"), AT_ONCE)
        # Another client's removal is one that this client cannot turn into a rename.
        unlinked = self.open(f"unlinked-{ME}", os.O_DIRECT) if self.name.startswith("4") else None
        database = sqlite3.connect(f"{self.directory}/shared.db", timeout=600, isolation_level=None)
        if ME == 1:
            database.execute("create table rows (client, number, filler)")
            line = self.open("line")
            fcntl.flock(line, AT_ONCE)
        self.meet("locked")
        if unlinked:
            os.unlink(f"{self.directory}/unlinked-{RIVAL}")
        if ME == 2:
            gave_up = subprocess.run(["flock", "--wait", "1", f"{self.directory}/line", "true"], check=False)
            assert gave_up.returncode == 1, gave_up
            waiter = in_thread(self.wait_in_line)
        self.meet("ready")

        # Each protocol must respect the other's locks, also one that its client took under a delegation.
        for other in (name.replace("/", "-") for name in sys.argv[2:] if name[0] != self.name[0]):
            while not os.path.exists(f"{self.root}/{other}/ready-{RIVAL}"):
                time.sleep(0.1)
            foreign = os.open(f"{self.root}/{other}/alone-{RIVAL}", os.O_RDWR)
            assert refused(lambda file=foreign: fcntl.lockf(file, AT_ONCE)), f"granted a lock that is held over {other}"
            os.close(foreign)

        probe, rows = in_thread(self.probe), 0
        while not os.path.exists(self.root + "/finish"):
            assert refused(lambda: fcntl.flock(rivals_whole, AT_ONCE)), "granted a held flock"
            assert refused(lambda: fcntl.lockf(ranges, AT_ONCE, 1, 10 * RIVAL + 9)), "granted a held range"
            os.pwrite(ranges, b"%10d" % rows, 10 * ME)
            if unlinked:
                assert rows == 0 or int(os.pread(unlinked, 10, 0)) == rows - 1
                os.pwrite(unlinked, b"%10d" % rows, 0)
            database.execute("insert into rows values (?, ?, randomblob(500))", (ME, rows))
            rows += 1
            say("round", self.name)
            time.sleep(0.4)
        self.finished = True
        probe.join()
        self.meet("finished")

        assert database.execute("pragma integrity_check").fetchall() == [("ok",)]
        counts = database.execute(
            "select count(*), count(distinct number) from rows where client = ?", (ME,)
        ).fetchone()
        assert counts == (rows, rows), (counts, rows)
        assert not unlinked or os.fstat(unlinked).st_nlink == 0
        say(
            "ok", f"{self.name}: kept its locks{' and an unlinked file' if unlinked else ''}; its {rows} rows are whole"
        )
        self.meet("checked")
        began = time.monotonic()
        if ME == 1:
            os.close(self.open("releasing"))
            os.close(line)
        else:
            # Without a callback it would wait for its next try, up to 30 s away.
            waiter.join(10)
            assert not waiter.is_alive(), "a waiter was not told that its lock is free"
            say(
                "ok", f"{self.name}: got the lock that it had waited for all along, in {time.monotonic() - began:.1f} s"
            )
        self.meet("done")


def main():
    children = []
    for name in sys.argv[2:]:
        if (child := os.fork()) == 0:
            try:
                Mount(name).work()
            except BaseException:  # noqa: BLE001
                die()
            os.kill(os.getpid(), signal.SIGSTOP)
        children.append(child)
    for _ in children:
        if not os.WIFSTOPPED(os.waitpid(-1, os.WUNTRACED)[1]):
            sys.exit(1)
    # The children still have their locks. This is what a client runs when it boots.
    subprocess.run(["sm-notify", "-f", "-d", "-m", "1"], check=True, timeout=60)


main()
