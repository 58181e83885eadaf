"""A cursor over MATLAB source with the comments taken out."""

import re

# A continued line ends in a vertical tab: blank space to the parser, but still a line to count.
CONTINUED = "\v"
STRING = r"""(?<![\w)\]}.'])'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*\""""
NAME = re.compile(r"[A-Za-z]\w*")

_BLOCK_COMMENT_EDGE = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
_STRING_OR_COMMENT = re.compile(rf"""(?=['"%#.])(?:({STRING})|[%#].*|(\.\.\..*\n?))""")
_BLANK = re.compile(r"[ \t\v\f\xa0]*")
_STRUCTURE = re.compile(rf"{STRING}|[=~<>!]=|[][(){{}};,\n=]")


class Unreadable(Exception):
    """The source is malformed, or outside the subset. The message says how."""


class Scanner:
    def __init__(self, source: str) -> None:
        self.text = _STRING_OR_COMMENT.sub(_keep_strings, _without_block_comments(source))
        self.at = 0

    def line(self, at: int) -> int:
        return self.text.count("\n", 0, at) + self.text.count(CONTINUED, 0, at) + 1

    def skip_blank(self) -> bool:
        """Move past blank space, and tell whether there was any."""
        return bool(self.take(_BLANK))

    def peek(self, length: int = 1) -> str:
        return self.text[self.at : self.at + length]

    def take(self, pattern: re.Pattern[str]) -> str:
        """Consume and return what matches here, or return an empty string."""
        match = pattern.match(self.text, self.at)
        if match is None:
            return ""
        self.at = match.end()
        return match.group()

    def accept(self, symbol: str) -> bool:
        self.skip_blank()
        found = self.text.startswith(symbol, self.at)
        self.at += found * len(symbol)
        return found

    def expect(self, symbol: str) -> None:
        if not self.accept(symbol):
            raise self.unexpected()

    def unexpected(self) -> Unreadable:
        if not self.peek():
            return Unreadable("the file ends in the middle of a statement")
        found = self.peek(20).split("\n")[0].strip()
        return Unreadable(f"{found!r} is not expected here" if found else "the line ends too soon")

    def skip_statement(self) -> str:
        """Move to the end of the statement without interpreting it, and return its text."""
        start, self.at = self.at, self._next_outside_brackets((";", ",", "\n"))
        return self.text[start : self.at]

    def assigns(self) -> bool:
        """Whether the rest of the statement has an `=` of its own."""
        at = self._next_outside_brackets(("=", ";", ",", "\n"))
        return self.text.startswith("=", at)

    def _next_outside_brackets(self, symbols: tuple[str, ...]) -> int:
        depth = 0
        for match in _STRUCTURE.finditer(self.text, self.at):
            symbol = match.group()
            depth += (symbol in "([{") - (symbol in ")]}")
            if depth <= 0 and symbol in symbols:
                return match.start()
        if depth > 0:
            raise Unreadable("a bracket opens here and never closes")
        return len(self.text)


def _keep_strings(match: re.Match[str]) -> str:
    return match.group(1) or (CONTINUED if match.group(2) else "")


def _without_block_comments(source: str) -> str:
    kept, depth, start = [], 0, 0
    for edge in _BLOCK_COMMENT_EDGE.finditer(source):
        passed = source[start : edge.end()]
        kept.append("\n" * passed.count("\n") if depth else passed)
        depth = depth + 1 if edge.group(1) == "{" else max(depth - 1, 0)
        start = edge.end()
    return "".join(kept) + ("" if depth else source[start:])
