"""Separate Open MPI's banners from the ranks' messages. Open MPI 5 cannot be told to omit them."""

import re

_RULE = b"-" * 74 + b"\n"
_RULE_PATTERN = re.compile(b"(?<!-)" + _RULE)


class BannerFilter:
    """Takes a stream piece by piece, and keeps back what stands between two of Open MPI's rules.

    Everything else passes at once, even an unfinished line such as a progress display.
    """

    def __init__(self) -> None:
        self.banners: list[bytes] = []
        self._open_banner: bytes | None = None
        self._dashes = b""

    def feed(self, piece: bytes) -> bytes:
        """What can be shown now."""
        text = self._dashes + piece.replace(b"\0", b"")
        settled = text.rstrip(b"-")  # dashes at the end may be the start of a rule
        self._dashes = text[len(settled) :]
        shown = b""
        for index, part in enumerate(_RULE_PATTERN.split(settled)):
            if index > 0:
                self._cross_rule()
            if self._open_banner is None:
                shown += part
            else:
                self._open_banner += part
        return shown

    def finish(self) -> bytes:
        """What was kept back but turned out not to be a banner."""
        return (b"" if self._open_banner is None else _RULE + self._open_banner) + self._dashes

    def _cross_rule(self) -> None:
        if self._open_banner is None:
            self._open_banner = b""
        else:
            self.banners.append(self._open_banner)
            self._open_banner = None
