"""ZeroMQ addresses and public keys, as users write them."""

import ipaddress
import re

_TCP = re.compile(r"tcp://(\[[0-9A-Fa-f:.]+\]|[\w.-]+|\*):([0-9]{1,5})", re.ASCII)
_Z85_DIGITS = (
    "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
)


def checked_address(address: str) -> str:
    """The address as libzmq takes it. Raises ValueError."""
    if address.startswith("ipc://") and address[6:] not in ("", "@", "*") and address.isprintable():
        return address
    match = _TCP.fullmatch(address)
    if not match or not 0 < int(match[2]) < 65536:
        raise ValueError(f"{address!r} is not an address: write tcp://HOST:PORT or ipc://PATH")
    # libzmq binds to numbers and interfaces, never to host names.
    return f"tcp://{'127.0.0.1' if match[1] == 'localhost' else match[1]}:{int(match[2])}"


def is_local(address: str) -> bool:
    """Whether only this machine can reach a checked address."""
    match = _TCP.fullmatch(address)
    return is_loopback(match[1]) if match else address.startswith("ipc://")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host in ("lo", "localhost")


def checked_key(key: object) -> str:
    """A CURVE key in Z85. Raises ValueError, whose text leaves out what may be a secret."""
    if isinstance(key, str) and len(key) == 40 and set(key) <= set(_Z85_DIGITS):
        digits = [_Z85_DIGITS.index(character) for character in key]
        words = (
            sum(digit * 85 ** (4 - place) for place, digit in enumerate(digits[start : start + 5]))
            for start in range(0, 40, 5)
        )
        if all(word < 2**32 for word in words):
            return key
    raise ValueError("not a key: give the 40 characters that robot-runtime keygen printed")
