"""Two systems are started once, and all the tests use them one after another."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

import pytest

from harness.site import Site

from .checks import one_test
from .partner_sites import running

HERE = Path(__file__).parent
OWN_USERS = """
[users]
alice = { password = "pw", may = ["private-call", "emergency"] }
bob = { password = "pw" }
carol = { password = "pw" }
"""
OWN_SYSTEM = """
[system]
domain = "own.example"
sip = "127.0.0.1:5260"
services = "127.0.0.1:5270"
node = "127.0.0.1:8580"
"""


@pytest.fixture(scope="session")
def sites(tmp_path_factory: pytest.TempPathFactory) -> Iterator[list[Site]]:
    with ExitStack() as cleanup:
        sites = []
        for name, ports in (("fire", "30000-30199"), ("police", "30200-30399")):
            sites.append(Site(HERE / f"{name}.toml", tmp_path_factory.mktemp(name), ports))
            cleanup.callback(sites[-1].stop)
        for site in sites:
            site.await_ready()
        yield sites


@pytest.fixture
def fire(sites: list[Site]) -> Iterator[Site]:
    yield from one_test(sites)


@pytest.fixture(scope="session")
def presence_site(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Site]:
    with Site(HERE / "presence.toml", tmp_path_factory.mktemp("presence"), "32600-32699") as site:
        yield site


@pytest.fixture
def station(presence_site: Site) -> Iterator[Site]:
    """The system of presence.toml."""
    yield from one_test([presence_site])


@pytest.fixture(scope="session")
def regroup_site(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Site]:
    with Site(HERE / "regroup.toml", tmp_path_factory.mktemp("regroup"), "28400-28499") as site:
        yield site


@pytest.fixture
def county(regroup_site: Site) -> Iterator[Site]:
    """The system of regroup.toml."""
    yield from one_test([regroup_site])


@pytest.fixture(scope="session")
def sharing_sites(tmp_path_factory: pytest.TempPathFactory) -> Iterator[list[Site]]:
    with running(tmp_path_factory.mktemp("partners"), "province", "city") as sites:
        yield sites


@pytest.fixture
def province(sharing_sites: list[Site]) -> Iterator[Site]:
    """The system of province.toml, which shares groups with the city."""
    yield from one_test(sharing_sites)


@pytest.fixture
def city(sharing_sites: list[Site], province: Site) -> Site:
    return sharing_sites[1]


@pytest.fixture(scope="session")
def set_up_site(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Site]:
    with Site(HERE / "set_up.toml", tmp_path_factory.mktemp("set_up"), "27600-27699") as site:
        yield site


@pytest.fixture
def quay(set_up_site: Site) -> Iterator[Site]:
    """The system of set_up.toml."""
    yield from one_test([set_up_site])


@pytest.fixture
def own_site(tmp_path: Path) -> Iterator[Callable[..., Site]]:
    """Starts a third system, with further lines for its profile's [system], and perhaps other users."""
    with ExitStack() as cleanup:

        def start(settings: str, users: str = OWN_USERS) -> Site:
            profile = tmp_path / "profile.toml"
            profile.write_text(users + OWN_SYSTEM + settings)
            return cleanup.enter_context(Site(profile, tmp_path, "30400-30499"))

        yield start


@pytest.fixture
def untagged(sites: list[Site], fire: Site) -> None:
    """The handsets have floor control, but no feature tags. They get the forms of ordinary SIP."""
    for site in sites:
        site.options = {"plain": True, "floor_line": True}


@pytest.fixture
def police(sites: list[Site], fire: Site) -> Site:
    return sites[1]


@pytest.fixture(scope="session")
def sessions_site(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Site]:
    with Site(HERE / "sessions.toml", tmp_path_factory.mktemp("sessions"), "27000-27099") as site:
        yield site


@pytest.fixture
def depot(sessions_site: Site) -> Iterator[Site]:
    """The system of sessions.toml."""
    yield from one_test([sessions_site])
