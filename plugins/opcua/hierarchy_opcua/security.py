"""Certificates and passwords, which never reach a message, a log or a result."""

import logging
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from asyncua import Client, ua
from asyncua.crypto import security_policies
from cryptography import x509
from cryptography.hazmat.primitives import serialization

import hierarchy_core as hc
from hierarchy_core.toolkit import check_names

File = str | PathLike[str]

POLICIES = ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")
_DER = serialization.Encoding.DER


@dataclass(frozen=True, kw_only=True)
class Security:
    """How a client proves who it is, and knows its server. See ``OpcUaPlant`` for the fields."""

    certificate: File | None
    private_key: File | None
    server_certificate: File | None
    policy: str
    username: str | None = field(repr=False)
    password: str | None = field(repr=False)
    key_password: str | None = field(repr=False)

    def __post_init__(self) -> None:
        check_names(self.policy, POLICIES, "policy")
        files = ("certificate", "private_key", "server_certificate")
        missing = [name for name in files if getattr(self, name) is None]
        if missing and len(missing) < len(files):
            raise hc.SetupError(f"An encrypted connection also needs {' and '.join(missing)}.")
        for name in ("username", "password", "key_password"):
            if not isinstance(getattr(self, name), str | None):
                raise hc.SetupError(f"{name} must be text.")
        if (self.username is None) != (self.password is None):
            raise hc.SetupError("Give both username and password, or neither.")
        if self.password is not None and missing:
            raise hc.SetupError(
                f"A password is sent only on an encrypted connection. Give {', '.join(files)}."
            )

    async def apply(self, client: Client) -> None:
        """Set up a client that has not connected yet."""
        if self.certificate is None or self.private_key is None or self.server_certificate is None:
            return
        certificate = read_certificate(self.certificate)
        client.application_uri = application_uri(certificate)
        await client.set_security(
            getattr(security_policies, f"SecurityPolicy{self.policy}"),
            certificate,
            read_key(self.private_key, self.key_password),
            server_certificate=read_certificate(self.server_certificate),
            mode=ua.MessageSecurityMode.SignAndEncrypt,
        )
        if self.username is not None and self.password is not None:
            # At the debug level asyncua prints each request, with the password in it.
            logging.getLogger("asyncua.client.ua_client.UASocketProtocol").addFilter(_is_no_login)
            client.set_user(self.username)
            client.set_password(self.password)


def read_certificate(path: File) -> bytes:
    """Return a PEM or DER certificate as DER."""
    content = _read(path)
    load = x509.load_pem_x509_certificate if _is_pem(content) else x509.load_der_x509_certificate
    try:
        return load(content).public_bytes(_DER)
    except ValueError:
        raise hc.SetupError(f"{path} is no certificate in PEM or DER form.") from None


def read_key(path: File, password: str | None = None) -> bytes:
    """Return a PEM or DER private key as DER."""
    content = _read(path)
    load = (
        serialization.load_pem_private_key
        if _is_pem(content)
        else serialization.load_der_private_key
    )
    try:
        key = load(content, password.encode() if password else None)
    except (TypeError, ValueError):
        raise hc.SetupError(
            f"{path} is no private key in PEM or DER form, or its password is wrong or missing."
        ) from None
    return key.private_bytes(_DER, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())


def application_uri(certificate: bytes) -> str:
    """Return the URI in a certificate, by which OPC UA requires its holder to name itself."""
    parsed = x509.load_der_x509_certificate(certificate)
    try:
        names = parsed.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        return names.get_values_for_type(x509.UniformResourceIdentifier)[0]
    except (x509.ExtensionNotFound, IndexError):
        raise hc.SetupError(
            f"The certificate of {parsed.subject.rfc4514_string()} names no application. "
            "Make one with a URI among its subject alternative names."
        ) from None


def _read(path: File) -> bytes:
    try:
        return Path(path).read_bytes()
    except (OSError, TypeError) as error:
        # What was given may be the key itself, in place of its path.
        shown = (
            path if isinstance(path, PathLike) or len(str(path)) < 256 else "a key or certificate"
        )
        raise hc.SetupError(f"Cannot read {shown}: {type(error).__name__}. Give a path.") from None


def _is_pem(content: bytes) -> bool:
    return b"-----BEGIN" in content


def _is_no_login(record: logging.LogRecord) -> bool:
    arguments: Any = record.args or ()
    return not any(isinstance(each, ua.ActivateSessionRequest) for each in arguments)
