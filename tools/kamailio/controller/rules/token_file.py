"""Reads a bearer token from a file like the one that a node takes as `--token-file`."""

import codecs
import re
from pathlib import Path

from .toml_table import ConfigError

MAX_FILE_BYTES = 65536
TOKEN = re.compile(rb"[!-~]{1,4096}")


def read(path: Path) -> str:
    try:
        with path.open("rb") as file:
            token = file.read(MAX_FILE_BYTES).removeprefix(codecs.BOM_UTF8).strip()
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}") from None
    except ValueError:
        raise ConfigError(f"{str(path)!r}: this is not a file name") from None
    if not TOKEN.fullmatch(token):
        raise ConfigError(f"{path}: it must hold just the token, as one line of ASCII without spaces, saved as UTF-8")
    return token.decode()
