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
MEDIA_PORTS = {"province": 26000, "city": 26100}
JOINT, LOUNGE = "joint@province.example", "lounge@province.example"
QUORUM, STRICT = "quorum@province.example", "strict@province.example"


@contextmanager
def running(directory: Path, *names: str, pair: int = 0, media: str = "tree") -> Iterator[list[Site]]:
    """Each `pair`, from 0 to 2, has ports of its own."""
    with ExitStack() as cleanup:
        sites = []
        for name in names:
            text = (HERE / f"{name}.toml").read_text().replace('media = "tree"', f'media = "{media}"')
            if media == "direct":
                text = text.replace("# With direct media: ", "")
            profile = directory / name / "profile.toml"
            profile.parent.mkdir(exist_ok=True)
            profile.write_text(text.replace("127.0.0.1:15", f"127.0.0.1:{15 + pair}"))
            first = MEDIA_PORTS[name] + 200 * pair
            sites.append(Site(profile, profile.parent, f"{first}-{first + 99}"))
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
