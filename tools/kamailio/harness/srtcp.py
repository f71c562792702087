"""SRTCP with AES-GCM and an MKI (RFC 7714 9), as TS 33.180 has it for floor control."""

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

ENCRYPTED = 1 << 31
KEY_LABEL, SALT_LABEL = 3, 5


def _derive(key: str, salt: str, label: int) -> bytes:
    """The key derivation of RFC 3711 4.3, with a rate of 0."""
    counter = (int(salt, 16) << 32 ^ label << 64).to_bytes(16)
    return Cipher(algorithms.AES(bytes.fromhex(key)), modes.CTR(counter)).encryptor().update(bytes(16))


class Srtcp:
    def __init__(self, key: str, salt: str, mki: str) -> None:
        self._cipher = AESGCM(_derive(key, salt, KEY_LABEL))
        self._salt = int.from_bytes(_derive(key, salt, SALT_LABEL)[:12])
        self._mki = bytes.fromhex(mki)
        self._index = 0

    def protect(self, packet: bytes) -> bytes:
        self._index += 1
        header, trailer = packet[:8], (ENCRYPTED | self._index).to_bytes(4)
        return (
            header
            + self._cipher.encrypt(self._nonce(header, trailer), packet[8:], header + trailer)
            + trailer
            + self._mki
        )

    def unprotect(self, packet: bytes) -> bytes:
        header, trailer = packet[:8], packet[-8:-4]
        assert packet[-4:] == self._mki, "the message is not protected with our key"
        return header + self._cipher.decrypt(self._nonce(header, trailer), packet[8:-8], header + trailer)

    def _nonce(self, header: bytes, trailer: bytes) -> bytes:
        index = int.from_bytes(trailer) & ~ENCRYPTED
        return ((int.from_bytes(header[4:]) << 48 | index) ^ self._salt).to_bytes(12)
