"""Reads a bearer token from a file like the one that a node takes as `--token-file`."""

import codecs
import re
from pathlib import Path

from .toml_table import Mistake

LONGEST_FILE_BYTES = 65536
TOKEN = re.compile(rb"[!-~]{1,4096}")


def read(path: Path) -> str:
    try:
        with path.open("rb") as file:
            token = file.read(LONGEST_FILE_BYTES).removeprefix(codecs.BOM_UTF8).strip()
    except OSError as error:
        raise Mistake(f"{path}: {error.strerror}") from None
    except ValueError:
        raise Mistake(f"{str(path)!r}: this is not a file name") from None
    if not TOKEN.fullmatch(token):
        raise Mistake(f"{path}: it must hold just the token, as one line of ASCII without spaces, saved as UTF-8")
    return token.decode()
