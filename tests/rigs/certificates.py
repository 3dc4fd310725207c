"""Self-signed certificates for 127.0.0.1."""

import subprocess

from tests.rigs.needs import need_tools


def make_certificate(folder):
    """Return the value of `metrics.tls`. A second call replaces the files, as a renewal does."""
    need_tools("openssl")
    files = {"cert": str(folder / "cert.pem"), "key": str(folder / "key.pem")}
    command = "openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=test"
    names = ["-addext", "subjectAltName=IP:127.0.0.1"]
    outputs = ["-out", files["cert"], "-keyout", files["key"]]
    subprocess.run([*command.split(), *names, *outputs], check=True, capture_output=True)
    return files
