"""The status page of member a in headless Chromium, driven over its DevTools pipe. Run by ci/monitoring.

Set SCREENSHOTS to a directory to get pictures.
"""

import base64
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

DEADLINE_SECONDS = 60

# No flag takes such a name, so the page is given a status that has it wherever there is text, and a copy under way.
FORGERY = """
const realFetch = fetch;
fetch = async (path, options) => {
  const value = await (await realFetch(path, options)).json();
  if (path === "status") {
    const [box] = value.boxes;
    value.name = box.name = box.primary = box.members[0].name = hostile;
    box.problems = [hostile];
    Object.assign(box.members[1], { reachable: true, resync: { method: "pages", progress: 0.42, bytes_copied: 3e9 } });
  }
  return new Response(JSON.stringify(value));
};
"""


class Browser:
    def __init__(self, profile: Path) -> None:
        flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
        flags += ["--disable-background-networking", "--disable-component-update", "--remote-debugging-pipe"]
        flags += [f"--user-data-dir={profile}"] + (["--no-sandbox"] if os.geteuid() == 0 else [])
        # It takes commands on descriptor 3, and answers on 4.
        command = ["sh", "-c", 'exec chromium "$@" 3<&0 4>&1 0</dev/null 1>&2', "sh", *flags]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
        self.unread = b""
        self.events: list[dict[str, Any]] = []
        self.session: dict[str, str] = {}
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in ["Log", "Network", "Runtime"]:
            self.call(f"{domain}.enable")

    def call(self, method: str, **parameters: Any) -> Any:
        assert self.process.stdin and self.process.stdout
        command = {"id": 1, "method": method, "params": parameters, **self.session}
        self.process.stdin.write(json.dumps(command).encode() + b"\0")
        while True:
            while b"\0" not in self.unread:
                more = self.process.stdout.read(1 << 16)
                assert more, "Chromium has exited"
                self.unread += more
            text, self.unread = self.unread.split(b"\0", 1)
            message = json.loads(text)
            if "id" in message:
                assert "result" in message, message
                return message["result"]
            self.events.append(message)

    def heard(self, method: str) -> list[Any]:
        return [event["params"] for event in self.events if event["method"] == method]

    def evaluate(self, script: str) -> Any:
        answer = self.call("Runtime.evaluate", expression=script, returnByValue=True)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def wait_for_text(self, selector: str, wanted: str) -> None:
        nodes = f"[...document.querySelectorAll({json.dumps(selector)})]"
        script = f"{nodes}.filter((node) => node.checkVisibility()).map((node) => node.textContent).join()"
        deadline = time.monotonic() + DEADLINE_SECONDS
        while wanted not in (found := self.evaluate(script)):
            assert time.monotonic() < deadline, f"{selector} lacks {wanted!r}: {found!r}"
            time.sleep(0.05)

    def show(self, name: str, scheme: str) -> Any:
        """Gives the colour of the background."""
        self.call("Emulation.setEmulatedMedia", features=[{"name": "prefers-color-scheme", "value": scheme}])
        if directory := os.environ.get("SCREENSHOTS"):
            self.call("Emulation.setDeviceMetricsOverride", width=1150, height=950, deviceScaleFactor=1, mobile=False)
            Path(directory, f"{name}.png").write_bytes(base64.b64decode(self.call("Page.captureScreenshot")["data"]))
        return self.evaluate("getComputedStyle(document.body).backgroundColor")


def check(browser: Browser, url: str, hostile: str, own_process: int, other_copy: int) -> None:
    browser.call("Page.navigate", url=url)
    browser.wait_for_text("h1", "Member a")
    browser.wait_for_text(".badge", "healthy")
    browser.wait_for_text("#boxes tbody", "wwitnessvoting")
    browser.wait_for_text("#events", hostile)
    light = browser.show("healthy", "light")

    browser.evaluate("window.sameDocument = true")
    os.kill(other_copy, signal.SIGKILL)
    browser.wait_for_text(".badge", "degraded")
    browser.wait_for_text("#boxes tbody", "bcopyunreachable")
    browser.wait_for_text("#boxes tbody", "standing in")
    browser.wait_for_text("#events", "box echo is degraded")
    assert browser.evaluate("window.sameDocument")

    browser.evaluate(f"const hostile = {json.dumps(hostile)}; {FORGERY}")
    for selector in ["h1", "h2", "#boxes td b", ".problem"]:
        browser.wait_for_text(selector, hostile)
    browser.wait_for_text("#boxes tbody", "catching up by pages · 42% · 2.8 GiB copied")
    assert browser.evaluate("document.querySelector('td progress').value") == 0.42
    assert browser.evaluate("[document.images.length, document.scripts.length]") == [0, 2]
    assert browser.show("hostile", "dark") != light

    requested = {request["request"]["url"] for request in browser.heard("Network.requestWillBeSent")}
    assert requested - {"data:,"} == {url, f"{url}status", f"{url}events"}, requested
    complaints = browser.heard("Log.entryAdded") + browser.heard("Runtime.exceptionThrown")
    assert not complaints, complaints
    assert browser.evaluate("try { document.body.innerHTML = hostile } catch (error) { error.name }") == "TypeError"

    os.kill(own_process, signal.SIGKILL)
    browser.wait_for_text("#notice", "does not answer")


def main() -> None:
    url, hostile, own_process, other_copy, scratch = sys.argv[1:]
    signal.alarm(3 * DEADLINE_SECONDS)
    browser = Browser(Path(scratch, "profile"))
    try:
        check(browser, url, hostile, int(own_process), int(other_copy))
    finally:
        browser.process.terminate()
        browser.process.wait()


if __name__ == "__main__":
    main()
