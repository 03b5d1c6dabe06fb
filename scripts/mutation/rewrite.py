"""Puts all the mutants of a Rust file into it at once.

A function then starts with a `match` on the switch, whose arms return its mutated bodies.
"""

import re
from dataclasses import dataclass

# Comments and literals come first, so that a brace inside one is not seen.
TOKEN = re.compile(
    r"""//[^\n]* | /\*.*?\*/ | \b[bc]?r(\#*)".*?"\1 | "(?:\\.|[^"\\])*" | '(?:\\.[^']*|[^'\\])' | [{}]""",
    re.DOTALL | re.VERBOSE,
)


@dataclass(frozen=True)
class Edit:
    start: int
    end: int
    text: str


@dataclass(frozen=True)
class Function:
    name: str
    signature: str
    # Between the braces.
    body: str
    body_start: int

    @staticmethod
    def at(source: str, start: int, end: int, name: str) -> "Function":
        """`start` may be at its doc comment, and `end` is just after its closing brace."""
        opened: list[int] = []
        body_start = start
        for token in TOKEN.finditer(source, start, end):
            if token[0] == "{":
                opened.append(token.end())
            elif token[0] == "}":
                body_start = opened.pop()
        signature = " ".join(TOKEN.sub("", source[start:body_start]).split())
        return Function(name, signature, source[body_start : end - 1], body_start)

    def contains(self, offset: int) -> bool:
        return 0 <= offset - self.body_start < len(self.body)

    @property
    def returns_iterator(self) -> bool:
        return "-> impl Iterator" in self.signature

    @property
    def can_switch(self) -> bool:
        """A const fn cannot read the switch, and two bodies behind `impl Trait` have two types."""
        return self.returns_iterator or not re.search(r"\bconst fn\b|->[^,]*\bimpl\b", self.signature)

    def returning(self, edit: Edit | None) -> str:
        body = self.body
        if edit:
            body = body[: edit.start - self.body_start] + edit.text + body[edit.end - self.body_start :]
        # Collected, all the bodies have one type.
        collect = ".collect::<Vec<_>>().into_iter()" if self.returns_iterator else ""
        return f"return {{{body}}}{collect}"


@dataclass(frozen=True)
class Switch:
    """A function's number, and its mutants by theirs."""

    function: Function
    number: int
    edits: dict[int, Edit]


def rewrite(source: str, switches: list[Switch]) -> tuple[str, dict[int, range]]:
    """Returns the new source, and the bytes that each mutant has in it."""
    output, places, done = bytearray(), {}, 0
    for switch in sorted(switches, key=lambda switch: switch.function.body_start):
        function = switch.function
        output += source[done : function.body_start].encode()
        done = function.body_start
        output += f"\nmatch mutant_switch::enter({switch.number}) {{\n".encode()
        for number, edit in switch.edits.items():
            start = len(output)
            output += f"Some({number}) => {function.returning(edit)},\n".encode()
            places[number] = range(start, len(output))
        if function.returns_iterator:
            output += f"_ => {function.returning(None)},\n}}".encode()
            done += len(function.body)
        else:
            output += b"_ => {}\n};"
    return (output + source[done:].encode()).decode(), places
