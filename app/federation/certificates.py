"""The federation's certificate authority. Keys and certificates go in and out as PEM text.

Keys are P-256, which unlike Ed25519 works with TLS 1.2 as well as 1.3.
"""

import ipaddress
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import Self

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from fedlogit.common.errors import InputError

LIFETIME = timedelta(days=730)
AUTHORITY_LIFETIME = timedelta(days=20 * 365)
#: A new certificate must work on a machine whose clock is behind.
CLOCK_SKEW = timedelta(days=1)

PublicKey = ec.EllipticCurvePublicKey
_PEM = serialization.Encoding.PEM


def new_key() -> str:
    key = ec.generate_private_key(ec.SECP256R1())
    form = serialization.PrivateFormat.PKCS8
    return key.private_bytes(_PEM, form, serialization.NoEncryption()).decode()


def _private(pem: str) -> ec.EllipticCurvePrivateKey:
    try:
        key = serialization.load_pem_private_key(pem.encode(), None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise InputError("a TLS key file is damaged")
    return key


def encrypted(key: str, password: bytes) -> bytes:
    protection = serialization.BestAvailableEncryption(password)
    layout = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    return _private(key).private_bytes(*layout, protection)


def _certificate(pem: str) -> x509.Certificate:
    try:
        return x509.load_pem_x509_certificate(pem.encode())
    except ValueError:
        raise InputError("a certificate is damaged") from None


def _p256(key: object) -> PublicKey:
    if not isinstance(key, PublicKey) or not isinstance(key.curve, ec.SECP256R1):
        raise InputError("a TLS key is not of type P-256")
    return key


def _subject(name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])


def public_key(key: str) -> PublicKey:
    return _private(key).public_key()


def certified_key(certificate: str) -> PublicKey:
    return _p256(_certificate(certificate).public_key())


def expiry(certificate: str) -> datetime:
    return _certificate(certificate).not_valid_after_utc


def signing_request(name: str, key: str) -> str:
    builder = x509.CertificateSigningRequestBuilder().subject_name(_subject(name))
    return builder.sign(_private(key), hashes.SHA256()).public_bytes(_PEM).decode()


def requested_key(request: str) -> PublicKey:
    """Only the key is taken from a request. The authority decides the name and the uses."""
    try:
        parsed = x509.load_pem_x509_csr(request.encode())
        if parsed.is_signature_valid:
            return _p256(parsed.public_key())
    except (ValueError, UnsupportedAlgorithm):
        pass
    raise InputError("the certificate request is damaged")


def _host(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host.encode("idna").decode())


def _draft(
    subject: x509.Name, key: PublicKey, lifetime: timedelta, *, authority: bool
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    usage = x509.KeyUsage(
        digital_signature=not authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=authority,
        crl_sign=authority,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .public_key(key)
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - CLOCK_SKEW)
        .not_valid_after(now + lifetime)
        .add_extension(x509.BasicConstraints(authority, 0 if authority else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
    )


def self_signed(host: str, key: str) -> str:
    """For a server that has no authority to vouch for it."""
    name = _subject("fedlogit console")
    draft = (
        _draft(name, public_key(key), LIFETIME, authority=False)
        .issuer_name(name)
        .add_extension(x509.SubjectAlternativeName([_host(host)]), critical=False)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
    )
    return draft.sign(_private(key), hashes.SHA256()).public_bytes(_PEM).decode()


class Authority:
    def __init__(self, certificate: str, key: str) -> None:
        self.certificate = certificate
        self.key = key

    @classmethod
    def generate(cls, federation: str) -> Self:
        key, name = new_key(), _subject(f"fedlogit authority {federation}")
        draft = _draft(name, public_key(key), AUTHORITY_LIFETIME, authority=True).issuer_name(name)
        return cls(draft.sign(_private(key), hashes.SHA256()).public_bytes(_PEM).decode(), key)

    def certify_party(self, name: str, key: PublicKey, lifetime: timedelta | None = None) -> str:
        """The common name is the broker login."""
        draft = _draft(_subject(name), key, lifetime or LIFETIME, authority=False)
        return self._sign(draft, ExtendedKeyUsageOID.CLIENT_AUTH)

    def certify_broker(self, hosts: Sequence[str], key: PublicKey) -> str:
        # With its space, this name is never a party's login.
        draft = _draft(_subject("fedlogit broker"), key, LIFETIME, authority=False)
        names = x509.SubjectAlternativeName([_host(host) for host in dict.fromkeys(hosts)])
        draft = draft.add_extension(names, critical=False)
        return self._sign(draft, ExtendedKeyUsageOID.SERVER_AUTH)

    def _sign(self, draft: x509.CertificateBuilder, use: x509.ObjectIdentifier) -> str:
        key = _private(self.key)
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key())
        certificate = (
            draft.issuer_name(_certificate(self.certificate).subject)
            .add_extension(x509.ExtendedKeyUsage([use]), critical=False)
            .add_extension(issuer, critical=False)
            .sign(key, hashes.SHA256())
        )
        return certificate.public_bytes(_PEM).decode()
