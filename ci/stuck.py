"""Starts a server with two cores, and stops one core's thread as a debugger would. Run by ci/monitoring."""

import ctypes
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

PTRACE_DETACH, PTRACE_SEIZE, PTRACE_INTERRUPT = 17, 0x4206, 0x4207
ADDRESS = "127.0.0.4"


def trace(request: int, thread: int) -> None:
    if ctypes.CDLL(None, use_errno=True).ptrace(request, thread, None, None) != 0:
        raise OSError(ctypes.get_errno(), "ptrace failed")


def get(path: str) -> str:
    return subprocess.check_output(["curl", "-sS", f"http://{ADDRESS}:8080{path}"], text=True)


def hear(manager: socket.socket, wanted: str) -> None:
    while wanted not in manager.recv(4096).decode():
        pass


def check(server: int, manager: socket.socket, alerts: Path) -> None:
    hear(manager, "STATUS=box one is healthy; box two is healthy")
    hear(manager, "WATCHDOG=1")
    tasks = Path(f"/proc/{server}/task").iterdir()
    core = min(int(task.name) for task in tasks if (task / "comm").read_text() == "echo-core-1\n")
    trace(PTRACE_SEIZE, core)
    trace(PTRACE_INTERRUPT, core)
    try:
        hear(manager, "STATUS=the core of box two does not answer; box one is healthy")
        assert get("/healthz") == "the core of box two does not answer\n"
        assert 'echo_box_state{box="two",state="not-answering"} 1\n' in get("/metrics")
        while not alerts.read_text():
            time.sleep(0.05)
        # The main thread has been answering all along, for many times the watchdog's period.
        manager.sendto(b"END", manager.getsockname())
        assert manager.recv(4096) == b"END"
    finally:
        trace(PTRACE_DETACH, core)
    hear(manager, "WATCHDOG=1")
    while alerts.read_text().count("\n") < 2:
        time.sleep(0.05)
    assert alerts.read_text() == "two not-answering\ntwo healthy\n"


def main() -> None:
    scratch = Path(sys.argv[1])
    signal.alarm(120)
    manager = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    manager.bind(str(scratch / "notify"))
    alerts = scratch / "alerts"
    alerts.touch()
    flags = [f"--data={scratch}/stuck", "--box=one,two", "--cores=2", f"--listen={ADDRESS}:2049"]
    flags += [f"--http={ADDRESS}:8080", f"--alert-command=echo $ECHO_ALERT_BOX $ECHO_ALERT_STATE >>{alerts}"]
    environment = os.environ | {"NOTIFY_SOCKET": manager.getsockname(), "WATCHDOG_USEC": "400000"}
    server = subprocess.Popen(["echo-server", *flags, *sys.argv[2:]], env=environment)
    try:
        check(server.pid, manager, alerts)
    finally:
        server.kill()


if __name__ == "__main__":
    main()
