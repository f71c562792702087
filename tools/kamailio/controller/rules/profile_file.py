"""Reads the profile file: its settings, their defaults, and the checks that span its tables."""

import re
import ssl
from ipaddress import IPv4Address
from pathlib import Path

from . import bearers, broadcasts, emergency_settings, group_settings, places, token_file
from .call_options import CallOptions, LegOptions
from .holders import Holders
from .identity_server import IdentityServer, read_keys
from .profile import (
    Address,
    AlertRight,
    Alias,
    AllowList,
    Group,
    NodeAccess,
    Partner,
    PartnerRight,
    Profile,
    Right,
    SipTls,
    User,
)
from .request import AnswerMode, Urgency, domain_of
from .toml_table import ConfigError, Table

NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")
DOMAIN = re.compile(r"[a-z0-9][a-z0-9.-]{0,127}")
URGENCIES = {"imminent-peril": Urgency.IMMINENT_PERIL, "emergency": Urgency.EMERGENCY}
AD_HOC_RIGHTS = ("take-part", *URGENCIES)
ALERT_RIGHTS = tuple(AlertRight)
RIGHTS = {str(right): (right,) for right in Right} | {"call-back": (Right.ASK_CALL_BACK, Right.CANCEL_CALL_BACK)}
"""The rights that each word in `may` gives."""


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
    identity_server = _identity_server(file, directory)
    location = places.LocationSettings.read(file.table("location"))
    ad_hoc = file.table("ad_hoc")
    file.finish()
    for key in ("node", "record_dir"):
        if key in system and list(nodes):
            system.fail(key, "is for a node that the controller starts, and cannot go with [nodes]")
    options = CallOptions.read(system, CallOptions())
    record_dir = system.get("record_dir", str, "")
    domain = _domain(system, "domain", system.get("domain", str))
    partner_systems = {_domain(partners, key, key): _partner(partners, key) for key in partners}
    for key in partners:
        if key.lower() == domain:
            partners.fail(key, "is this system's own domain")
    reader = _Reader(domain, partner_systems, users, aliases, groups, devices)
    sip = _address(system, "sip", "127.0.0.1:5060")
    profile = Profile(
        domain=domain,
        psi=_service_identity(system, "psi", f"mcptt@{domain}"),
        session_psi=_service_identity(system, "session_psi", f"mcptt-session@{domain}"),
        sip=sip,
        tcp=system.get("tcp", bool, True),
        tls=_sip_tls(system, sip, directory),
        nat_keepalive_s=system.count("nat_keepalive_s", 20, 10, 3600),  # Kamailio allows no less.
        max_wrong_passwords=system.count("max_wrong_passwords", 5, 1, 1000),
        lockout_s=system.count("lockout_s", 60, 1, 86400),
        services=_loopback(system, "services", "127.0.0.1:5070"),
        node=_loopback(system, "node", "127.0.0.1:8380"),
        nodes=_nodes(nodes, directory),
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


class _Reader:
    """Reads users, aliases and groups. It collects all names first, so that one table can refer to another."""

    def __init__(
        self, domain: str, partners: dict[str, Partner], users: Table, aliases: Table, groups: Table, devices: Table
    ) -> None:
        self._domain = domain
        self._partners = partners
        self._users = {self.id(name) for name in users}
        self._aliases = {self.id(name) for name in aliases}
        self._taken: set[str] = set()
        for table in (users, aliases, groups, devices):
            for name in table:
                if "@" in name and table is groups:
                    if not self._is_at_partner(name):
                        table.fail(name, "must be a name without a domain, or a name at a partner")
                elif not NAME.fullmatch(name):
                    table.fail(name, "must be a name of up to 64 letters, digits, dots, dashes and underscores")
                if self.is_taken(self.id(name)):
                    table.fail(name, "is already the name of a user, an alias or a group")
                self._taken.add(self.id(name))

    def is_taken(self, name: str) -> bool:
        return name in self._taken

    def id(self, name: str) -> str:
        local, _, domain = name.partition("@")
        return f"{local}@{domain.lower() or self._domain}"

    def user(self, name: str, table: Table) -> User:
        if "forward_to" in table and "forward_when" not in table:
            table.fail("forward_to", "needs forward_when: immediate, no-answer or never")
        forward_when = table.choice("forward_when", "never", "immediate", "no-answer")
        forward_to = table.get("forward_to", str, "" if forward_when == "never" else None)
        answer_modes = tuple(map(AnswerMode, table.choices("answer_modes", list(AnswerMode), [])))
        user = User(
            id=self.id(name),
            sip_id=self._sip_id(name, table),
            password=_password(table) if "password" in table else table.get("password", str, ""),
            may=tuple(right for word in table.choices("may", RIGHTS, [Right.PRIVATE_CALL]) for right in RIGHTS[word]),
            calls=self._allow_list(table, "calls"),
            takes_from=self._allow_list(table, "takes_from"),
            transfers_to=self._allow_list(table, "transfers_to"),
            locates=self._allow_list(table, "locates"),
            locates_in=tuple(table.choices("locates_in", sorted(self._partners), [])),
            selects_for=frozenset(self._user(table, "selects_for", name) for name in table.texts("selects_for")),
            answers_automatically=table.choice("answer", "manual", "auto") == "auto",
            answer_modes=answer_modes if "answer_modes" in table else None,
            no_answer_s=table.seconds("no_answer_s", 30, 120),
            forward_when=forward_when,
            forward_to=self._target(table, "forward_to", forward_to) if "forward_to" in table else None,
            alert_to=self.id(table.get("alert_to", str, "")) if "alert_to" in table else None,
            follows_redirects=table.get("follows_redirects", bool, False),
            options=LegOptions.read(table),
            ad_hoc_may=tuple(table.choices("ad_hoc_may", AD_HOC_RIGHTS, AD_HOC_RIGHTS)),
            ad_hoc_alert_may=tuple(map(AlertRight, table.choices("ad_hoc_alert_may", ALERT_RIGHTS, ALERT_RIGHTS))),
            tags=_tags(table),
            affiliates=tuple(map(self.id, table.texts("affiliates"))) if "affiliates" in table else None,
            max_affiliations=table.count("max_affiliations", 1, 1, 10000) if "max_affiliations" in table else None,
        )
        table.finish()
        return user

    def alias(self, table: Table) -> Alias:
        standing = [self._user(table, "users", name) for name in table.texts("users")]
        open_to = frozenset(standing).union(
            self._user(table, "may_activate", name) for name in table.texts("may_activate")
        )
        max_holders = table.count("max_holders", max(1, len(open_to)), 1, 100000)
        if max_holders < len(set(standing)):
            table.fail("max_holders", "is less than the number of its users")
        alias = Alias(
            open_to=open_to,
            holders=Holders(standing, max_holders),
            calls=self._allow_list(table, "calls"),
            takes_from=self._allow_list(table, "takes_from"),
        )
        table.finish()
        return alias

    def group(self, name: str, table: Table, defaults: CallOptions, areas: dict[str, places.Area]) -> Group:
        members = table.table("members")
        kind = table.choice("kind", "prearranged", "chat", *broadcasts.KINDS)
        group = Group(
            id=self.id(name),
            members={self._member(name, members, key): members.count(key, 0, 0, 255) for key in members},
            chat=kind == "chat",
            broadcast_kind=kind if kind in broadcasts.KINDS else None,
            broadcast_override=table.get("broadcast_override", bool, False),
            subordinates=tuple(map(self.id, table.texts("subordinates"))),
            preconfigured_only=table.get("preconfigured_only", bool, False),
            receive_only=tuple(map(self.id, table.choices("receive_only", list(members), []))),
            allows=tuple(URGENCIES[word] for word in table.choices("allows", URGENCIES, URGENCIES)),
            alerts=table.get("alerts", bool, "emergency" in table.texts("allows", URGENCIES)),
            floor_mode=table.choice("floor_mode", "single", "dual", "multi_talker", "cut_in"),
            max_talkers=table.count("max_talkers", Group.max_talkers, 2, 8),
            hang_s=table.seconds("hang_s", Group.hang_s),
            longest_call_s=table.seconds("longest_call_s", Group.longest_call_s),
            urgency_s=table.seconds("urgency_s", Group.urgency_s),
            drain_s=table.optional_seconds("drain_s"),
            mbms=table.get("mbms", bool, True),
            dispatchers=tuple(map(self.id, table.choices("dispatchers", list(members), []))),
            preemptive=tuple(map(self.id, table.choices("preemptive", list(members), []))),
            mix=table.get("mix", bool, False),
            buffer_ms=table.count("buffer_ms", 0, 0, 10_000),
            options=CallOptions.read(table, defaults),
            rules=group_settings.read(table, list(members), areas, self.id),
            regrouped_by=tuple(table.choices("regrouped_by", sorted(self._partners), [])),
        )
        if group.mix and group.options.end_to_end:
            table.fail("mix", "cannot go with end_to_end, since the node cannot read the speech")
        sharing = (group.member_domains | {domain_of(group.id)}) - {self._domain}
        if sharing:
            is_direct = all(self._partners[domain].direct_media for domain in sharing)
            group_settings.check_shared(table, is_host=domain_of(group.id) == self._domain, is_direct=is_direct)
        if sharing and (group.mix or group.floor_mode == "dual"):
            table.fail("mix" if group.mix else "floor_mode", "cannot go with a group that is shared with a partner")
        table.finish()
        return group

    def _member(self, group: str, table: Table, name: str) -> str:
        """Only the host of a group lists users of other systems."""
        if self._is_at_partner(name) and not self._is_at_partner(group):
            return self.id(name)
        return self._user(table, name, name)

    def _is_at_partner(self, name: str) -> bool:
        return domain_of(self.id(name)) in self._partners and NAME.fullmatch(name.partition("@")[0]) is not None

    def _sip_id(self, name: str, table: Table) -> str:
        sip_user = table.get("sip_user", str, name)
        if not NAME.fullmatch(sip_user):
            table.fail("sip_user", "must be a name such as alice, without the domain")
        if sip_user != name and self.is_taken(self.id(sip_user)):
            table.fail("sip_user", "is already the name of a user, an alias or a group")
        self._taken.add(self.id(sip_user))
        return self.id(sip_user)

    def _allow_list(self, table: Table, key: str) -> AllowList:
        targets = tuple(self._target(table, key, name) for name in table.texts(key))
        return targets if key in table else None

    def _user(self, table: Table, key: str, name: str) -> str:
        if self.id(name) not in self._users:
            table.fail(key, f"names {name!r}, who is not a user")
        return self.id(name)

    def _target(self, table: Table, key: str, name: str) -> str:
        target = self.id(name)
        if not (target in self._users or target in self._aliases or self._is_at_partner(name)):
            table.fail(key, f"names {name!r}, which is not a user, an alias or a name at a partner")
        return target


def _check_affiliations(profile: Profile, user: User, table: Table) -> None:
    for group in user.affiliates or ():
        if group not in profile.memberships[user.id]:
            table.fail("affiliates", f"names {group!r}, which is not a group of which the user is a member")
    count = len(profile.first_affiliations(user.id))
    if user.max_affiliations is not None and count > user.max_affiliations:
        table.fail("max_affiliations", f"is less than the user's {count} groups at log-on; list fewer in affiliates")


def _tags(table: Table) -> frozenset[str]:
    if not all(map(NAME.fullmatch, table.texts("tags"))):
        table.fail("tags", "must each be a word of up to 64 letters, digits, dots, dashes and underscores")
    return frozenset(table.texts("tags"))


def _partner(partners: Table, domain: str) -> Partner:
    """A partner is given by its address alone, or by a table."""
    if not partners.holds(domain, dict):
        return Partner(_address(partners, domain))
    table = partners.table(domain)
    partner = Partner(
        address=_address(table, "address"),
        may=tuple(map(PartnerRight, table.choices("may", list(PartnerRight), []))),
        direct_media=table.choice("media", "tree", "direct") == "direct",
        gets_criteria=table.get("gets_criteria", bool, False),
        check_s=table.seconds("check_s", Partner.check_s, 600),
    )
    table.finish()
    return partner


def _password(table: Table) -> str:
    return table.get("password", str) or table.fail("password", "is empty")


def _device_password(table: Table) -> str:
    password = _password(table)
    table.finish()
    return password


def _identity_server(file: Table, directory: Path) -> IdentityServer | None:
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


def _nodes(tables: Table, directory: Path) -> dict[str, NodeAccess]:
    nodes: dict[str, NodeAccess] = {}
    for name in tables:
        table = tables.table(name)
        address = _address(table, "address")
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


def _sip_tls(system: Table, sip: Address, directory: Path) -> SipTls | None:
    address = _address(system, "sip_tls", f"{sip.host}:5061")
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


def _service_identity(table: Table, key: str, default: str) -> str:
    name, _, domain = table.get(key, str, default).removeprefix("sip:").partition("@")
    if not (NAME.fullmatch(name) and DOMAIN.fullmatch(domain.lower())):
        table.fail(key, "must be a SIP URI, such as sip:mcptt@fire.example")
    return f"{name}@{domain.lower()}"


def _domain(table: Table, key: str, text: str) -> str:
    if not DOMAIN.fullmatch(text.lower()):
        table.fail(key, "must be a domain, such as fire.example")
    return text.lower()


def _address(table: Table, key: str, default: str | None = None) -> Address:
    host, _, port = table.get(key, str, default).partition(":")
    try:
        if not IPv4Address(host).is_unspecified and 0 < int(port) < 65536:
            return Address(host, int(port))
    except ValueError:
        pass
    table.fail(key, "must be a host's IPv4 address and a port, such as 127.0.0.1:5060")


def _loopback(table: Table, key: str, default: str) -> Address:
    address = _address(table, key, default)
    if not IPv4Address(address.host).is_loopback:
        table.fail(key, "must be on loopback, since nothing there asks for a password")
    return address
