"""The certificate with which the console serves HTTPS."""

import hashlib
import ssl
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cheroot.ssl.builtin import BuiltinSSLAdapter
from cryptography import x509
from cryptography.hazmat.primitives import hashes

from fedlogit.common.errors import InputError
from fedlogit.federation import certificates, files
from fedlogit.federation.home import Home

_RENEWED_BEFORE = timedelta(days=30)


def self_signed(home: Home, host: str) -> Path:
    """A file with a certificate and its key. It is kept, so that a browser need ask only once."""
    path = home.path / f"console-{hashlib.sha256(host.lower().encode()).hexdigest()[:8]}.pem"
    soon = datetime.now(UTC) + _RENEWED_BEFORE
    if not path.exists() or certificates.expiry(files.read(path)) < soon:
        key = certificates.new_key()
        files.write(path, certificates.self_signed(host, key) + key, secret=True)
    return path


def fingerprint(path: Path) -> str:
    """SHA-256, as a browser shows it."""
    return x509.load_pem_x509_certificate(path.read_bytes()).fingerprint(hashes.SHA256()).hex()


def adapter(certificate: Path, key: Path | None) -> BuiltinSSLAdapter:
    key = key or certificate
    for path in certificate, key:
        files.read(path)  # Its error names the file, which OpenSSL's does not.
    try:
        return BuiltinSSLAdapter(str(certificate), str(key))
    except ssl.SSLError:
        raise InputError(
            f"cannot serve TLS: {certificate} must hold a certificate in PEM format, and {key} "
            "the private key that belongs to it"
        ) from None
