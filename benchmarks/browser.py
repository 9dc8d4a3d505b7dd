"""Headless Chromium without a network, driven through its DevTools pipe."""

from __future__ import annotations

import base64
import json
import os
import shutil
import signal
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

CHROMIUM = shutil.which("chromium")
_FLAGS = (
    "--headless --no-sandbox --remote-debugging-pipe --use-angle=swiftshader --enable-unsafe-swiftshader "
    "--disable-background-networking --disable-component-update --no-first-run --hide-scrollbars"
)


class Browser:
    """`errors` collects what the console, the scripts and the security policy complain of, and `requests` what a page
    asks of a network. Downloads go to `downloads`."""

    def __init__(self, *flags: str) -> None:
        self.home = tempfile.TemporaryDirectory()
        self.downloads, self._number, self._unread, self._session = Path(self.home.name, "downloads"), 0, b"", None
        self.errors: list[str] = []
        self.requests: list[str] = []
        offline = ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={self.home.name}"]
        self._process = subprocess.Popen(
            [
                "sh",
                "-c",
                'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1',
                "sh",
                CHROMIUM,
                *_FLAGS.split(),
                *offline,
                *flags,
            ],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            start_new_session=True,
        )
        self.call("Browser.setDownloadBehavior", behavior="allow", downloadPath=str(self.downloads))
        target = self.call("Target.createTarget", url="about:blank")["targetId"]
        self._session = self.call("Target.attachToTarget", targetId=target, flatten=True)["sessionId"]
        for domain in ("Runtime", "Log", "Network", "Page"):
            self.call(f"{domain}.enable")

    def __enter__(self) -> Browser:
        return self

    def __exit__(self, *_: object) -> None:
        os.killpg(self._process.pid, signal.SIGKILL)
        self._process.communicate()
        shutil.rmtree(self.home.name, ignore_errors=True)

    def call(self, method: str, **parameters: Any) -> Any:
        self._number += 1
        session = {"sessionId": self._session} if self._session else {}
        self._process.stdin.write(
            json.dumps({"id": self._number, "method": method, "params": parameters, **session}).encode() + b"\0"
        )
        while (message := self._next()).get("id") != self._number:
            event, details = message.get("method"), message.get("params", {})
            if event == "Runtime.exceptionThrown" or "error" in (
                details.get("type"),
                details.get("entry", {}).get("level"),
            ):
                self.errors.append(json.dumps(details)[:500])
            if event == "Network.requestWillBeSent" and not details["request"]["url"].startswith(
                ("file:", "data:", "blob:")
            ):
                self.requests.append(details["request"]["url"])
        return message["result"]

    def _next(self) -> dict[str, Any]:
        while b"\0" not in self._unread:
            block = self._process.stdout.read(2**20)
            if not block:
                raise RuntimeError("Chromium has ended.")
            self._unread += block
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)

    def value(self, expression: str) -> Any:
        return self.call("Runtime.evaluate", expression=expression, returnByValue=True, userGesture=True)["result"].get(
            "value"
        )

    def until(self, condition: Any) -> Any:
        """An expression of the page's, or a function."""
        for _ in range(600):
            if found := self.value(condition) if isinstance(condition, str) else condition():
                return found
            time.sleep(0.1)
        raise TimeoutError(f"{condition}: {self.errors}")

    def open(self, page: Path, width: int = 1366, height: int = 768) -> str:
        """Returns "drawn" for a 3D view, or "still"."""
        self.call("Emulation.setDeviceMetricsOverride", width=width, height=height, deviceScaleFactor=1, mobile=False)
        self.value("delete document.body.dataset.scene")
        self.call("Page.navigate", url=page.resolve().as_uri())
        return self.until("document.body && document.body.dataset.scene")

    def drag(self, x: float, y: float, across: float) -> None:
        for kind, offset in (
            ("Moved", 0),
            ("Pressed", 0),
            ("Moved", across / 2),
            ("Moved", across),
            ("Released", across),
        ):
            held = int(kind == "Pressed" or (kind == "Moved" and offset != 0))
            button = "left" if held or kind == "Released" else "none"
            self.call(
                "Input.dispatchMouseEvent",
                type=f"mouse{kind}",
                x=x + offset,
                y=y,
                button=button,
                buttons=held,
                clickCount=1,
            )

    def wheel(self, x: float, y: float, down_pixels: float) -> None:
        self.call("Input.dispatchMouseEvent", type="mouseWheel", x=x, y=y, deltaX=0, deltaY=down_pixels)

    def press(self, key: str, code: int = 0) -> None:
        """Keys that the browser itself acts on, such as Tab, also need their Windows key `code`."""
        for kind in ("keyDown", "keyUp"):
            self.call("Input.dispatchKeyEvent", type=kind, key=key, windowsVirtualKeyCode=code)

    def screenshot(self, **clip: float) -> bytes:
        """A PNG of the window, or of the part at `x` and `y` with a `width` and a `height`."""
        part = {"clip": {**clip, "scale": 1}} if clip else {}
        return base64.b64decode(self.call("Page.captureScreenshot", **part)["data"])
