"""Typed reading of TOML. Every error gives the line that caused it."""

import bisect
import codecs
import difflib
import re
import tomllib
from collections.abc import Collection, Iterator
from typing import Any, NoReturn, TypeVar

T = TypeVar("T")
KIND_NAMES = {str: "text in quotes", bool: "true or false", int: "a whole number", list: "a list", dict: "a table"}


class ConfigError(Exception):
    """An error in a configuration file. The message is meant for the file's author."""


class Table:
    def __init__(self, values: dict[str, Any], lines: list[str], path: tuple[str, ...] = ()) -> None:
        self._values = values
        self._lines = lines
        self._path = path
        self._asked_for: set[str] = set()

    @classmethod
    def parse(cls, data: bytes) -> "Table":
        encoding = "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
        try:
            text = data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
            return cls(tomllib.loads(text), text.split("\n"))
        except UnicodeDecodeError as error:
            line = error.object.count(b"\n", 0, error.start) + 1
            raise ConfigError(f"line {line}: this is not UTF-8; save the file as that") from None
        except tomllib.TOMLDecodeError as error:
            problem, _, place = str(error).rpartition(" (at ")
            found = re.match(r"line (\d+)", place)
            line = int(found[1]) if found else text.rstrip().count("\n") + 1
            # Name any character that is not ASCII, since it may be invisible or look like a quote.
            odd = [ascii(c) for c in text.split("\n")[line - 1] if not c.isascii()]
            raise ConfigError(
                f"line {line}: not TOML: {problem}" + (f"; the line has {odd[0]}" if odd else "")
            ) from None

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def get(self, key: str, kind: type[T], default: T | None = None) -> T:
        """Without a default, the key is required."""
        self._asked_for.add(key)
        value = self._values.get(key, default)
        if value is None:
            self.fail(key, "is missing")
        if type(value) is not kind:
            self.fail(key, f"must be {KIND_NAMES[kind]}")
        return value

    def holds(self, key: str, kind: type) -> bool:
        """Whether the key has a value of that kind. It is for a setting that has several forms."""
        return type(self._values.get(key)) is kind

    def table(self, key: str) -> "Table":
        return Table(self.get(key, dict, {}), self._lines, (*self._path, key))

    def count(self, key: str, default: int, least: int, most: int) -> int:
        value = self.get(key, int, default)
        if not least <= value <= most:
            self.fail(key, f"must be from {least} to {most}")
        return value

    def seconds(self, key: str, default: float, most: float = 86400) -> float:
        self._asked_for.add(key)
        value = self._values.get(key, default)
        if type(value) not in (int, float) or not 0.1 <= value <= most:
            self.fail(key, f"must be a number of seconds from 0.1 to {most}")
        return float(value)

    def number(self, key: str, least: float, most: float) -> float:
        """Reads a required number, which need not be whole."""
        self._asked_for.add(key)
        value = self._values.get(key)
        if not isinstance(value, int | float) or isinstance(value, bool) or not least <= value <= most:
            self.fail(key, f"must be a number from {least} to {most}")
        return float(value)

    def optional_seconds(self, key: str) -> float | None:
        self._asked_for.add(key)
        return self.seconds(key, 0) if key in self._values else None

    def texts(self, key: str, default: Collection[str] = ()) -> list[str]:
        values = self.get(key, list, list(default))
        if not all(isinstance(value, str) for value in values):
            self.fail(key, "must be a list of texts in quotes")
        return values

    def choice(self, key: str, *choices: str) -> str:
        """The first choice is the default."""
        return self._among(key, self.get(key, str, choices[0]), choices)

    def choices(self, key: str, choices: Collection[str], default: Collection[str]) -> list[str]:
        return [self._among(key, value, choices) for value in self.texts(key, default)]

    def finish(self) -> None:
        """Refuses any key that has not been read, since it is not a known setting."""
        for key in self._values:
            if key not in self._asked_for:
                close = difflib.get_close_matches(key.lower(), self._asked_for, 1)
                self.fail(key, "is not a setting" + (f"; did you mean {close[0]}?" if close else ""))

    def fail(self, key: str, problem: str) -> NoReturn:
        path = (*self._path, key)
        line = self._line_of(path if key in self._values else self._path)
        raise ConfigError(f"line {line}: {'.'.join(path)} {problem}")

    def _among(self, key: str, value: str, choices: Collection[str]) -> str:
        if value not in choices:
            self.fail(key, f"has {value!r}, which is none of: {', '.join(choices)}")
        return value

    def _line_of(self, path: tuple[str, ...]) -> int:
        """Finds a key's line.

        tomllib keeps no positions, so this looks for the shortest prefix of the file that has the key.
        """

        def defined_by(line: int) -> bool:
            for end in range(line, len(self._lines) + 1):
                try:
                    values = tomllib.loads("\n".join(self._lines[:end]))
                except tomllib.TOMLDecodeError:
                    continue  # The cut fell inside a value of several lines.
                for key in path:
                    if key not in values:
                        return False
                    values = values[key]
                break
            return True

        lines = range(1, len(self._lines) + 1)
        return bisect.bisect_left(lines, True, key=defined_by) % len(lines) + 1
