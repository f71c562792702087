"""Reads the profile's addresses, and the certificates and keys for nodes, clients and the identity server."""

import ssl
from ipaddress import IPv4Address
from pathlib import Path

from . import token_file
from .identity_server import IdentityServer, read_keys
from .profile import (
    Address,
    NodeAccess,
    Partner,
    PartnerRight,
    SipTls,
)
from .toml_table import ConfigError, Table


def read_partner(partners: Table, domain: str) -> Partner:
    """A partner is given by its address alone, or by a table."""
    if not partners.holds(domain, dict):
        return Partner(read_address(partners, domain))
    table = partners.table(domain)
    partner = Partner(
        address=read_address(table, "address"),
        may=tuple(map(PartnerRight, table.choices("may", list(PartnerRight), []))),
        direct_media=table.choice("media", "tree", "direct") == "direct",
        gets_criteria=table.get("gets_criteria", bool, False),
        check_s=table.seconds("check_s", Partner.check_s, 600),
    )
    table.finish()
    return partner


def read_identity_server(file: Table, directory: Path) -> IdentityServer | None:
    table = file.table("tokens")
    if "tokens" not in file:
        return None
    server = IdentityServer(
        key_file=_file(table, "key_file", directory) or table.fail("key_file", "is missing"),
        issuer=table.get("issuer", str, "") or None,
        audience=table.get("audience", str, "") or None,
        required=table.get("required", bool, False),
    )
    table.finish()
    try:
        read_keys(server.key_file)
    except ConfigError as error:
        table.fail("key_file", str(error))
    return server


def read_nodes(tables: Table, directory: Path) -> dict[str, NodeAccess]:
    nodes: dict[str, NodeAccess] = {}
    for name in tables:
        table = tables.table(name)
        address = read_address(table, "address")
        token_name = table.get("token_file", str, "")
        ca_file = _file(table, "ca_file", directory)
        tls_name = table.get("tls_name", str, "") or None
        table.finish()
        if ca_file:
            try:
                ssl.create_default_context(cafile=ca_file)
            except OSError:
                table.fail("ca_file", "must hold certificates in PEM")
        elif tls_name:
            table.fail("tls_name", "needs ca_file")
        if any(address == other.address for other in nodes.values()):
            table.fail("address", "is that of another node; name a pair once, by the address that moves")
        if token_name:
            try:
                token_file.read(directory / token_name)
            except ConfigError as error:
                table.fail("token_file", f"names {error}")
        elif not IPv4Address(address.host).is_loopback:
            table.fail("token_file", "is missing, and a node off loopback needs a token")
        nodes[name] = NodeAccess(address, directory / token_name if token_name else None, ca_file, tls_name)
    return nodes


def read_sip_tls(system: Table, sip: Address, directory: Path) -> SipTls | None:
    address = read_address(system, "sip_tls", f"{sip.host}:5061")
    cert_file = _file(system, "tls_cert_file", directory)
    key_file = _file(system, "tls_key_file", directory)
    if not (cert_file and key_file):
        for key in ("sip_tls", "tls_cert_file", "tls_key_file"):
            if key in system:
                system.fail(key, "is for TLS, which needs both tls_cert_file and tls_key_file")
        return None
    if address == sip:
        system.fail("sip_tls", "must differ from sip")
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(cert_file, key_file, password="")
    except OSError:
        system.fail("tls_key_file", "must hold the key of tls_cert_file, both in PEM and without a passphrase")
    return SipTls(address, cert_file, key_file)


def _file(table: Table, key: str, directory: Path) -> Path | None:
    path = directory / table.get(key, str, "")
    if key not in table:
        return None
    if not path.is_file():
        table.fail(key, f"names {str(path)!r}, which is not a file")
    return path.absolute()


def read_address(table: Table, key: str, default: str | None = None) -> Address:
    host, _, port = table.get(key, str, default).partition(":")
    try:
        if not IPv4Address(host).is_unspecified and 0 < int(port) < 65536:
            return Address(host, int(port))
    except ValueError:
        pass
    table.fail(key, "must be a host's IPv4 address and a port, such as 127.0.0.1:5060")


def read_loopback(table: Table, key: str, default: str) -> Address:
    address = read_address(table, key, default)
    if not IPv4Address(address.host).is_loopback:
        table.fail(key, "must be on loopback, since nothing there asks for a password")
    return address
