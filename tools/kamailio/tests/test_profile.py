"""The profile file as people save it and mistype it."""

import re
import subprocess
from pathlib import Path

import pytest

from controller.rules import profile_file, token_file
from controller.rules.toml_table import ConfigError
from harness.site import START

TEXT = """\
[system]
domain = "fire.example"

[users.alice]
password = "pässword"
may = [
    "private-call",
]
calls = ["bob"]

[users.bob]
password = "b"
no_answer_s = 20

[groups.crew]
members = { alice = 1, bob = 2 }
"""
NODE = '[nodes.a]\naddress = "127.0.0.1:8380"\n'


@pytest.mark.parametrize(
    "saved",
    [
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace("\n", " \t\n\n").encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.replace("fire.example", "Fire.Example").rstrip().encode(),
    ],
    ids=["CRLF", "CR", "BOM and blank lines", "UTF-16", "capitals and no last line end"],
)
def test_saved_form_reads_the_same(saved: bytes) -> None:
    assert profile_file.parse(saved) == profile_file.parse(TEXT.encode())


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
@pytest.mark.parametrize(
    ("right", "wrong", "line", "words"),
    [
        ("no_answer_s", "no_anser_s", 13, "did you mean no_answer_s"),
        ("= 20", '= "20"', 13, "number of seconds"),
        ("= 20", "= nan", 13, "number of seconds"),
        ("= 20", "= twenty", 13, "Invalid value"),
        ('password = "b"', "", 11, "users.bob.password is missing"),
        ('password = "b"', 'password = ""', 12, "is empty"),
        ("no_answer_s = 20", 'forward_when = "immediate"', 11, "forward_to is missing"),
        ("no_answer_s = 20", 'forward_to = "alice"', 13, "needs forward_when"),
        ("= 20", "=\xa020", 13, "\\xa0"),
        ('"private-call"', '"private"', 6, "'private', which is none of"),
        ('["bob"]', '["bobby"]', 9, "'bobby', which is not a user"),
        ('["bob"]', '["pat@police.example"]', 9, "or a name at a partner"),
        ('["bob"]', '"bob"', 9, "must be a list"),
        ("bob = 2 }", "bob = 2 }\nmin_affiliated = 3", 17, "from 0 to 2"),
        ("bob = 2 }", 'bob = 2 }\nrequired = ["carol"]', 17, "none of: alice, bob"),
        ("bob = 2 }", 'bob = 2 }\nacknowledged.area = "dock"', 17, "the profile has none"),
        ("bob = 2 }", 'bob = 2 }\nkind = "chat"\nacknowledged.least = 1', 18, "for a prearranged group"),
        ("bob = 2 }", "bob = 2 }\n[areas.dock]\nlatitude = 91", 18, "from -90 to 90"),
        ("bob = 2 }", "bob = 2 }\n[location]\nreport_s = 5", 18, "less than min_interval_s"),
        (
            "bob = 2 }",
            '"pat@p.example" = 2 }\nmin_remaining = 2\n[partners]\n"p.example" = "127.0.0.1:5160"',
            17,
            "shared",
        ),
        ("bob = 2", "bob = 256", 16, "from 0 to 255"),
        ("bob = 2", "carol = 2", 16, "who is not a user"),
        ("bob = 2 }\n", "bob = [", 16, "Invalid value"),
        ("groups.crew", "groups.bob", 15, "already the name"),
        ("groups.crew", "group.crew", 15, "did you mean groups"),
        ("users.bob", "users.alice", 11, "twice"),
        ("users.bob", 'users."b ob"', 11, "must be a name"),
        ('example"\n', 'example"\nsip = "localhost"', 3, "IPv4 address and a port"),
        ('example"\n', 'example"\nnode = "10.0.0.1:8380"', 3, "loopback"),
        ('example"\n', 'example"\n[nodes.a]\naddress = "10.0.0.1:8380"', 3, "off loopback needs a token"),
        ('example"\n', f'example"\n{NODE}tokenfile = "t"', 5, "did you mean token_file"),
        ('example"\n', f'example"\n{NODE}token_file = "none"', 5, "No such file"),
        ('example"\n', f'example"\n{NODE}{NODE.replace(".a", ".b")}', 6, "that of another node"),
        ('example"\n', f'example"\nnode = "127.0.0.1:1"\n{NODE}', 3, "cannot go with [nodes]"),
    ],
)
def test_mistake_is_named_with_its_line(right: str, wrong: str, line: int, words: str, line_end: str) -> None:
    with pytest.raises(ConfigError, match=re.escape(words)) as error:
        profile_file.parse(TEXT.replace(right, wrong).replace("\n", line_end).encode("utf-8-sig"))
    assert re.search(rf"\bline {line}\b", str(error.value))


@pytest.mark.parametrize("saved", [b"s3cret", b"s3cret\r\n", b"\xef\xbb\xbf\n s3cret \n\n"])
def test_token_reads_the_same_as_people_save_it(tmp_path: Path, saved: bytes) -> None:
    (tmp_path / "token").write_bytes(saved)
    assert token_file.read(tmp_path / "token") == "s3cret"


@pytest.mark.parametrize("saved", [b"\n", b"s3cret\nmore", "s3cret".encode("utf-16")])
def test_bad_token_is_refused_and_not_shown(tmp_path: Path, saved: bytes) -> None:
    (tmp_path / "token").write_bytes(saved)
    with pytest.raises(ConfigError, match=r"line 19: nodes\.a\.token_file .* just the token") as error:
        profile_file.parse(f'{TEXT}{NODE}token_file = "token"'.encode(), tmp_path)
    assert "s3cret" not in str(error.value)


def test_node_options_are_refused_beside_nodes(tmp_path: Path) -> None:
    path = tmp_path / "profile.toml"
    path.write_text(TEXT + NODE)
    result = subprocess.run([START, path, "--media-ip", "127.0.0.1"], capture_output=True, text=True, timeout=60)
    assert result.returncode == 2
    assert "--media-ip is for a node" in result.stderr


def test_command_names_the_file_and_the_line(tmp_path: Path) -> None:
    path = tmp_path / "profile.toml"
    path.write_bytes(TEXT.encode("latin-1"))
    result = subprocess.run([START, "--check", path], capture_output=True, text=True, timeout=60)
    assert (result.returncode, result.stderr) == (1, f"{path}: line 5: this is not UTF-8; save the file as that\n")
