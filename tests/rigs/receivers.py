"""A mail server and a web server on loopback, which keep in a folder what scrubd sends them.

Run as a script with a folder, it serves on ports 25 and 80, or as a web server on the port that
follows. It needs only the standard library.
"""

import base64
import json
import socketserver
import sys
import threading
from http.server import BaseHTTPRequestHandler
from pathlib import Path


class MailHandler(socketserver.StreamRequestHandler):
    """Writes the files `mail` and `login`. Offers STARTTLS if the server has a `tls` context."""

    def handle(self):
        self._say("220 ready")
        while words := self.rfile.readline().decode().split():
            verb = words[0].upper()
            if verb == "EHLO":
                offer = "250-STARTTLS\r\n" if self.server.tls else ""
                self._say(f"250-hello\r\n{offer}250 AUTH PLAIN")
            elif verb == "STARTTLS":
                self._say("220 go on")
                self.request = self.server.tls.wrap_socket(self.request, server_side=True)
                self.setup()
            elif verb == "AUTH":
                (self.server.folder / "login").write_bytes(base64.b64decode(words[2]))
                self._say("235 welcome")
            elif verb == "DATA":
                self._say("354 go on")
                lines = iter(self.rfile.readline, b".\r\n")
                (self.server.folder / "mail").write_bytes(b"".join(lines))
                self._say("250 kept")
            else:
                self._say("221 bye" if verb == "QUIT" else "250 ok")

    def _say(self, line):
        self.wfile.write(f"{line}\r\n".encode())


class WebHandler(BaseHTTPRequestHandler):
    """Writes the file `post`, and a line of `posts`. A path such as /404 chooses the status."""

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        (self.server.folder / "post").write_bytes(body)
        post = {"path": self.path, "headers": dict(self.headers), "json": json.loads(body)}
        with open(self.server.folder / "posts", "a") as file:
            file.write(json.dumps(post) + "\n")
        self.send_response(int(status) if (status := self.path[1:4]).isdigit() else 200)
        self.send_header("Location", "/elsewhere")
        self.end_headers()

    def do_GET(self):
        self.send_response(200)
        self.end_headers()


class Receiver(socketserver.TCPServer):
    allow_reuse_address = True

    def __init__(self, handler, folder, port=0, tls=None):
        super().__init__(("127.0.0.1", port), handler)
        self.folder, self.tls, self.port = Path(folder), tls, self.server_address[1]
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def posts(self):
        path = self.folder / "posts"
        return [*map(json.loads, path.read_text().split("\n")[:-1])] if path.exists() else []

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


if __name__ == "__main__":
    servers = {int(sys.argv[2]): WebHandler} if sys.argv[2:] else {25: MailHandler, 80: WebHandler}
    for port, handler in servers.items():
        Receiver(handler, sys.argv[1], port)
    threading.Event().wait()
