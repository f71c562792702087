"""The two systems that share groups, and steps that their tests have in common."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from harness import presence
from harness.phone import Phone
from harness.site import Site
from harness.waiting import until

from .checks import legs_on_node

HERE = Path(__file__).parent
PORTS = {"province": "27400-27499", "city": "27500-27599"}
JOINT, LOUNGE = "joint@province.example", "lounge@province.example"


@contextmanager
def running(directory: Path, *names: str, media: str = "tree") -> Iterator[list[Site]]:
    with ExitStack() as cleanup:
        sites = []
        for name in names:
            (directory / name).mkdir(exist_ok=True)
            profile = directory / name / "profile.toml"
            profile.write_text((HERE / f"{name}.toml").read_text().replace('media = "tree"', f'media = "{media}"'))
            sites.append(Site(profile, directory / name, PORTS[name]))
            cleanup.callback(sites[-1].stop)
        for site in sites:
            site.await_ready()
        yield sites


def affiliated(site: Site, name: str) -> Phone:
    """A user's handset, once the hosts have answered for all of its groups."""
    phone = site[name]
    subscription = presence.subscribe(phone)
    while "affiliating" in presence.notified(subscription).values():
        pass
    return phone


def await_link(*sites: Site) -> None:
    """Waits until each system's leg to the other carries speech."""

    def is_linked(site: Site) -> bool:
        return any(leg["role"] != "client" and leg["path"] == "unicast" for leg in legs_on_node(site))

    until("a link", lambda: all(map(is_linked, sites)))
