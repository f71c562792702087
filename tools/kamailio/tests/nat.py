"""A private network behind a real NAT, in two further network namespaces."""

import ctypes
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

SERVER, PUBLIC, PRIVATE = "198.51.100.1", "198.51.100.2", "192.168.7.2"
CLONE_NEWNET = 0x40000000
ROUTER = f"""
ip link add inner type veth peer name to-nat netns {{private}}
ip address add {PUBLIC}/24 dev outer; ip link set outer up
ip address add 192.168.7.1/24 dev inner; ip link set inner up
echo 1 >/proc/sys/net/ipv4/ip_forward
nft 'add table nat; add chain nat out {{{{ type nat hook postrouting priority 100; }}}}'
nft add rule nat out oif outer masquerade fully-random
"""


@contextmanager
def _namespace() -> Iterator[int]:
    """Yields the id of a process that holds a new network namespace."""
    command = ["unshare", "--net", "sh", "-c", "echo; exec cat"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout
        holder.stdout.readline()
        yield holder.pid


@contextmanager
def inside(process_id: int) -> Iterator[None]:
    """Sockets and processes that are made in the block belong to that process's network."""

    def enter(descriptor: int) -> None:
        assert ctypes.CDLL(None).setns(descriptor, CLONE_NEWNET) == 0

    with open("/proc/thread-self/ns/net") as own, open(f"/proc/{process_id}/ns/net") as other:
        enter(other.fileno())
        try:
            yield
        finally:
            enter(own.fileno())


def _run(script: str) -> None:
    subprocess.run(["sh", "-ec", script], check=True)


@contextmanager
def private_network() -> Iterator[int]:
    """Gives this namespace the address SERVER, and yields the process whose network has the address PRIVATE.

    The NAT picks a random port for each flow, and nothing can reach the private network unasked.
    """
    with ExitStack() as cleanup:
        router, private = cleanup.enter_context(_namespace()), cleanup.enter_context(_namespace())
        _run(f"ip link add to-nat type veth peer name outer netns {router}")
        cleanup.callback(_run, "ip link delete to-nat")
        with inside(router):
            _run(ROUTER.format(private=private))
        _run(f"ip address add {SERVER}/24 dev to-nat; ip link set to-nat up")
        with inside(private):
            _run(f"ip address add {PRIVATE}/24 dev to-nat; ip link set to-nat up; ip route add default via 192.168.7.1")
        yield private
