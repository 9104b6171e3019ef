"""A USRP's `uri`: UHD's device arguments, held to those that name one board, so that UHD never searches."""

import re

EMULATED = "asymimo_emulated"
"""The `type` of our emulated B210."""
_ON_USB = ("b200", EMULATED)
_EXAMPLES = 'such as "type=b200,serial=31A4F2B" or "type=x300,addr=HOST"'


def device_args(uri: str | None) -> dict[str, str]:
    """The arguments by name; or raise `ValueError`.

    >>> device_args("type=b200, serial=31A4F2B")
    {'type': 'b200', 'serial': '31A4F2B'}
    """
    if not uri:
        raise ValueError(f"it has no uri, and UHD is never left to search. Set one, {_EXAMPLES}.")
    pairs = [re.fullmatch(r"\s*(\w+)\s*=\s*([^=\s\0](?:[^=\0]*[^=\s\0])?)\s*", part) for part in uri.split(",")]
    args = {pair[1]: pair[2] for pair in pairs if pair}
    if len(args) < len(pairs) or "type" not in args:
        raise ValueError(f"a USRP's uri is UHD's device arguments, each once and with a type, {_EXAMPLES}.")
    if any(re.fullmatch(r"(type|serial|addr|resource)\d+", key) for key in args):
        raise ValueError("its uri names several boards; give each a [[boards]] table of its own.")
    if (needed := "serial" if args["type"] in _ON_USB else "addr") not in args:
        raise ValueError(f"its uri needs {needed}=..., or UHD would search for a board. Write one {_EXAMPLES}.")
    return args


def is_b200(args: dict[str, str]) -> bool:
    """Whether it is of the B200's family, which has an AD9361 and a master clock of our choice. `ant` is an ANTSDR."""
    return args["type"] in (*_ON_USB, "ant")


def place(uri: str | None) -> str:
    """The same text for every uri that leads to one board."""
    args = device_args(uri)
    return args["serial"] if args["type"] in _ON_USB else args["addr"]
