"""The controller's log. With --verbose it has whole messages, so their keys and tokens are taken out here."""

import logging
import re

SECRET = re.compile(
    r"""(
        '(?:key|salt)':\ '             # A key in a request to a node.
        | inline: | a=key-mgmt:\w+\    # Keys in SDP.
        | mcptt-access-token[^>/]*>\s*(?:<[^>/]*>\s*)?
    )[\w+/=.-]+""",
    re.VERBOSE,
)


class WithoutSecrets(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return SECRET.sub(r"\1*", super().format(record))


def start(*, verbose: bool) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(WithoutSecrets("%(asctime)s %(message)s"))
    logging.basicConfig(level=logging.DEBUG if verbose else logging.INFO, handlers=[handler])
