"""Verifies the access tokens that an identity server signs (OpenID Connect, TS 33.180)."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import jwt
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.serialization import load_pem_public_key

from .request import Refusal, Warn
from .toml_table import ConfigError

PublicKey = rsa.RSAPublicKey | ec.EllipticCurvePublicKey | ed25519.Ed25519PublicKey
ALGORITHMS = ("RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA")
"""Only those with a public key. With a shared secret, anyone who can read the key file could sign."""
CLOCK_SKEW_S = 60


@dataclass(frozen=True)
class IdentityServer:
    key_file: Path
    issuer: str | None
    audience: str | None
    required: bool
    """Whether a user needs a token even on a device that has registered with the user's own password."""

    def mcptt_id(self, token: str) -> str:
        """The claim of a valid token. The key file is read each time, so that keys can change without a restart."""
        try:
            keys = read_keys(self.key_file)
        except ConfigError as error:
            raise Refusal(503, "the keys for access tokens cannot be read") from error
        for key in keys:
            try:
                claims = jwt.decode(
                    token,
                    key,
                    ALGORITHMS,
                    {"require": ["exp", "mcptt_id"], "verify_aud": self.audience is not None},
                    issuer=self.issuer,
                    audience=self.audience,
                    leeway=CLOCK_SKEW_S,
                )
            except (jwt.InvalidSignatureError, jwt.InvalidKeyError, TypeError):
                continue  # Another key may be the right one. A key of the wrong type gives a TypeError.
            except (jwt.PyJWTError, RecursionError) as error:
                raise Refusal(403, f"the access token is not valid: {error}", Warn.AUTHORISATION_FAILED) from None
            return str(claims["mcptt_id"])
        raise Refusal(403, "the access token is not signed by the identity server", Warn.AUTHORISATION_FAILED)


def read_keys(path: Path) -> list[PublicKey]:
    try:
        keys = _parse_keys(path.read_bytes())
    except OSError as error:
        raise ConfigError(f"cannot be read: {error.strerror}") from None
    if not keys:
        raise ConfigError("must hold a JSON Web Key Set, or a public key or certificates in PEM")
    return keys


@lru_cache(maxsize=1)
def _parse_keys(data: bytes) -> list[PublicKey]:
    keys: list[object]
    try:
        if b"BEGIN CERTIFICATE" in data:
            keys = [certificate.public_key() for certificate in x509.load_pem_x509_certificates(data)]
        elif b"-----BEGIN" in data:
            keys = [load_pem_public_key(data)]
        else:
            keys = [key.key for key in jwt.PyJWKSet.from_json(data.decode("utf-8-sig")) if key.public_key_use != "enc"]
    except (ValueError, AttributeError, jwt.PyJWTError):
        return []
    return [key for key in keys if isinstance(key, PublicKey)]
