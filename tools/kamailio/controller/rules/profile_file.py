"""Reads the profile file: the system's settings, their defaults, and the checks that span its tables."""

import re
from pathlib import Path

from . import bearers, broadcasts, emergency_settings, group_settings, network_settings, places
from .call_options import CallOptions
from .named_tables import NAME, NamedTables, read_password
from .profile import (
    Profile,
    User,
)
from .toml_table import ConfigError, Table

DOMAIN = re.compile(r"[a-z0-9][a-z0-9.-]{0,127}")


def load(path: Path) -> Profile:
    try:
        return parse(path.read_bytes(), path.parent)
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}") from None
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None


def parse(data: bytes, directory: Path = Path()) -> Profile:
    """Relative paths in the profile start from `directory`."""
    file = Table.parse(data)
    system, users, aliases, groups, partners = map(file.table, ("system", "users", "aliases", "groups", "partners"))
    nodes = file.table("nodes")
    mbms = bearers.read(file.table("mbms"), file.table("bearers"), list(nodes))
    devices = file.table("devices")
    areas = places.read_areas(file.table("areas"))
    identity_server = network_settings.read_identity_server(file, directory)
    location = places.LocationSettings.read(file.table("location"))
    ad_hoc = file.table("ad_hoc")
    file.finish()
    for key in ("node", "record_dir"):
        if key in system and list(nodes):
            system.fail(key, "is for a node that the controller starts, and cannot go with [nodes]")
    options = CallOptions.read(system, CallOptions())
    record_dir = system.get("record_dir", str, "")
    domain = _domain(system, "domain", system.get("domain", str))
    partner_systems = {_domain(partners, key, key): network_settings.read_partner(partners, key) for key in partners}
    for key in partners:
        if key.lower() == domain:
            partners.fail(key, "is this system's own domain")
    reader = NamedTables(domain, partner_systems, users, aliases, groups, devices)
    sip = network_settings.read_address(system, "sip", "127.0.0.1:5060")
    profile = Profile(
        domain=domain,
        psi=_service_identity(system, "psi", f"mcptt@{domain}"),
        session_psi=_service_identity(system, "session_psi", f"mcptt-session@{domain}"),
        sip=sip,
        tcp=system.get("tcp", bool, True),
        tls=network_settings.read_sip_tls(system, sip, directory),
        nat_keepalive_s=system.count("nat_keepalive_s", 20, 10, 3600),  # Kamailio allows no less.
        max_wrong_passwords=system.count("max_wrong_passwords", 5, 1, 1000),
        lockout_s=system.count("lockout_s", 60, 1, 86400),
        services=network_settings.read_loopback(system, "services", "127.0.0.1:5070"),
        node=network_settings.read_loopback(system, "node", "127.0.0.1:8380"),
        nodes=network_settings.read_nodes(nodes, directory),
        node_lost_s=system.seconds("node_lost_s", 30),
        max_forwardings=system.count("max_forwardings", 3, 0, 16),
        max_listed=system.count("max_listed", 20, 1, 100),
        max_calls_per_user=system.count("max_calls_per_user", 4, 1, 1000),
        max_devices=system.count("max_devices", 4, 1, 16),
        max_sessions=system.count("max_sessions", 4, 1, 16),
        registration_s=system.count("registration_s", 3600, 30, 3600),
        session_expires_s=system.count("session_expires_s", 1800, 2, 86400),
        hang_s=system.seconds("hang_s", 300),
        longest_call_s=system.seconds("longest_call_s", 3600),
        options=options,
        record_dir=(directory / record_dir).absolute() if record_dir else None,
        unreachable_s=system.seconds("unreachable_s", 5, 30),
        ack_s=system.seconds("ack_s", 32, 32),
        mark_s=system.seconds("mark_s", 10),
        emergency_s=system.seconds("emergency_s", 3600),
        resource_priority=emergency_settings.resource_priority(system.table("resource_priority")),
        partners=partner_systems,
        identity_server=identity_server,
        devices={reader.id(name): _device_password(devices.table(name)) for name in devices},
        users={reader.id(name): reader.user(name, users.table(name)) for name in users},
        aliases={reader.id(name): reader.alias(aliases.table(name)) for name in aliases},
        groups={reader.id(name): reader.group(name, groups.table(name), options, areas) for name in groups},
        ad_hoc=group_settings.AdHocSettings.read(ad_hoc, groups, areas, reader.id),
        areas=areas,
        location=location,
        mbms=mbms,
    )
    group_tables = {reader.id(name): groups.table(name) for name in groups}
    broadcasts.check_hierarchies(profile, broadcasts.read_levels(system), group_tables)
    system.finish()
    for name in users:
        emergency_settings.check_alert_to(profile, profile.users[reader.id(name)], users.table(name))
    for table in (system, *map(groups.table, groups)):
        if table.get("record", bool, False) and not (record_dir or profile.nodes):
            table.fail("record", "needs system.record_dir")
    if not identity_server:
        for name in devices:
            devices.fail(name, "needs [tokens], since only a token can name its user")
        for name in users:
            if not profile.users[reader.id(name)].password:
                users.table(name).fail("password", "is missing")
    for name in users:
        _check_affiliations(profile, profile.users[reader.id(name)], users.table(name))
    for key, name in (("psi", profile.psi), ("session_psi", profile.session_psi)):
        if key in system and reader.is_taken(name):
            system.fail(key, "is already the name of a user, an alias or a group")
    return profile


def _check_affiliations(profile: Profile, user: User, table: Table) -> None:
    for group in user.affiliates or ():
        if group not in profile.memberships[user.id]:
            table.fail("affiliates", f"names {group!r}, which is not a group of which the user is a member")
    count = len(profile.first_affiliations(user.id))
    if user.max_affiliations is not None and count > user.max_affiliations:
        table.fail("max_affiliations", f"is less than the user's {count} groups at log-on; list fewer in affiliates")


def _device_password(table: Table) -> str:
    password = read_password(table)
    table.finish()
    return password


def _service_identity(table: Table, key: str, default: str) -> str:
    name, _, domain = table.get(key, str, default).removeprefix("sip:").partition("@")
    if not (NAME.fullmatch(name) and DOMAIN.fullmatch(domain.lower())):
        table.fail(key, "must be a SIP URI, such as sip:mcptt@fire.example")
    return f"{name}@{domain.lower()}"


def _domain(table: Table, key: str, text: str) -> str:
    if not DOMAIN.fullmatch(text.lower()):
        table.fail(key, "must be a domain, such as fire.example")
    return text.lower()
