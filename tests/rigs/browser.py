"""Debian's Chromium without a screen, driven through chromedriver's WebDriver protocol."""

import base64
import contextlib
import json
import os
import subprocess
import urllib.request

from tests.rigs.daemon import free_port
from tests.rigs.needs import find_tool, need_tools
from tests.rigs.wait import wait_until

PHONE, DESKTOP = 375, 1200
_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --no-proxy-server --hide-scrollbars"
)


class Browser:
    def __enter__(self):
        need_tools("chromium", "chromedriver")
        port = free_port()
        self._url = f"http://127.0.0.1:{port}"
        with contextlib.ExitStack() as stack:
            driver = subprocess.Popen(["chromedriver", f"--port={port}", "--silent"])
            stack.enter_context(driver)
            stack.callback(driver.terminate)
            wait_until(self._is_ready, what="chromedriver")
            flags = _FLAGS.split() + ["--no-sandbox"] * (os.geteuid() == 0)
            wanted = {
                "goog:chromeOptions": {"binary": find_tool("chromium"), "args": flags},
                "goog:loggingPrefs": {"browser": "ALL"},
            }
            session = self._call("/session", {"capabilities": {"alwaysMatch": wanted}})
            self._url += f"/session/{session['sessionId']}"
            stack.callback(self._call, "", method="DELETE")
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def load(self, url, width=DESKTOP, scheme="light", height=800, scripts=True):
        """Return what the page wrote to the console."""
        screen = {"width": width, "height": height, "deviceScaleFactor": 1}
        self._devtools("Emulation.setDeviceMetricsOverride", **screen, mobile=width == PHONE)
        preference = {"name": "prefers-color-scheme", "value": scheme}
        self._devtools("Emulation.setEmulatedMedia", features=[preference])
        self._call("/url", {"url": "about:blank"})
        self._call("/se/log", {"type": "browser"})  # the last page may have lost its server
        self._devtools("Emulation.setScriptExecutionDisabled", value=not scripts)
        self._call("/url", {"url": url})
        return self._call("/se/log", {"type": "browser"})

    def evaluate(self, expression):
        return self._call("/execute/sync", {"script": f"return {expression}", "args": []})

    def screenshot(self):
        return base64.b64decode(self._call("/screenshot"))

    def _devtools(self, command, **parameters):
        self._call("/goog/cdp/execute", {"cmd": command, "params": parameters})

    def _is_ready(self):
        with contextlib.suppress(OSError):
            return self._call("/status")["ready"]

    def _call(self, path, body=None, method=None):
        data = body and json.dumps(body).encode()
        request = urllib.request.Request(self._url + path, data, method=method)
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(request, timeout=120) as response:
            return json.load(response)["value"]
