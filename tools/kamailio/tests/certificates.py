"""Certificates for the tests of TLS."""

import subprocess
from pathlib import Path


def self_signed(stem: Path, names: str) -> tuple[Path, Path]:
    """Returns the files of a new certificate and of its key. `names` is a subjectAltName, such as IP:127.0.0.1."""
    certificate, key = stem.with_suffix(".crt"), stem.with_suffix(".key")
    command = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
    command += ["-subj", f"/CN={stem.name}", "-addext", f"subjectAltName={names}"]
    command += ["-addext", "basicConstraints=CA:FALSE", "-out", str(certificate), "-keyout", str(key)]
    subprocess.run(command, check=True, capture_output=True)
    return certificate, key
