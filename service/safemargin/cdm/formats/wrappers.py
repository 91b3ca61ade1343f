"""Follows the JSON or XML around CDMs, such as an API's reply.

A wrapper matters in two ways. If it lists CDMs, an entry without one is a lost message and must be
reported. And it may state units, which a CDM would lose when it is passed on alone.
"""

import re
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Set

from msgspec import Struct
from msgspec.structs import replace

from safemargin.cdm import groups, limits
from safemargin.cdm.names import Meaning, in_map_of_units, meaning_of, plain
from safemargin.cdm.raw import Fields, RawMessage, field_error, refused
from safemargin.cdm.units import LIKE_A_UNIT, for_group, is_standard
from safemargin.cdm.window import Window

# Such a function yields the CDMs inside a string, given the string, its line and its depth.
StringReader = Callable[[bytes, int, int], Iterator[RawMessage]]
CDM_WORD = re.compile(rb"CDM(?:_?VERS|[\s>\\&])|DESIGNATOR", re.I)  # any string with a CDM has one
_MAX_WAITING = 2000


class Wrapper(Struct):
    """An open object, array or element that is not a CDM itself."""

    key: str = ""  # its key or tag
    is_array: bool = False
    slots: Set[int] = frozenset()  # of the values that it holds itself
    fallback: RawMessage | None = None  # what it amounts to if no CDM turns up in it
    is_like_cdm: bool = False
    levels: int = 1  # how much it counts towards the nesting limit
    holds_cdms: bool = False
    units_for: Meaning | None = None  # set if it is a map of units
    odd_units: dict[groups.Group, str] = {}  # those that are not the standard's
    units_checked: int | None = None  # how many were known when its first CDM was released
    cdm_kinds: set[str] = set()  # the kinds of entry that have held a CDM
    held: dict[str, list[RawMessage]] = {}  # the entries with no CDM, until one of their kind has

    def map_of_units(self, key: str) -> Meaning | None:
        """Return what a child under this key would give the units of, if it is a map of units."""
        if self.units_for:
            return in_map_of_units(key, self.units_for) or self.units_for
        meaning = meaning_of(key) if "unit" in key.lower() else None
        return meaning if meaning and meaning.role == "group unit" else None

    def note_member(self, key: str, text: str) -> None:
        """Remember a member's text if it states a unit."""
        meaning = in_map_of_units(key, self.units_for) if self.units_for else meaning_of(key)
        if meaning and meaning.role == "unit":
            self.note_unit(frozenset({meaning.slot or 0}), text)
        elif meaning and (meaning.group != groups.ALL or LIKE_A_UNIT.match(text)):
            self.note_unit(meaning.group, text)

    def note_unit(self, group: groups.Group, unit: str) -> None:
        """Remember a group's unit, unless it is the standard's or the wrapper has such values."""
        is_odd = any(not is_standard(slot, for_group(unit)) for slot in group & groups.ALL)
        if is_odd and (self.units_for or not group & self.slots):
            self.odd_units[group] = unit


class ReplySplitter(ABC):
    """Walks through JSON or XML, and keeps a stack of the wrappers that are open."""

    form: str

    def __init__(self, window: Window, in_string: StringReader) -> None:
        self._window, self._in_string = window, in_string
        self._stack = [Wrapper(levels=window.depth)]  # the first stands for the whole input
        self._waiting = deque[tuple[RawMessage, list[Wrapper], int]]()
        self._last: RawMessage | None = None

    @abstractmethod
    def _steps(self) -> Iterator[None]:
        """Read up to the end, or to where another format starts, and pause after each step."""

    @abstractmethod
    def _kind_of_entry(self, parent: Wrapper, key: str) -> str | None:
        """Name the kind of list entry that a child is, or return None if it is in no list."""

    def split(self) -> Iterator[RawMessage]:
        """Yield each message. Units may follow it, so it waits for up to 1 MiB of further input."""
        waiting = self._waiting
        for _ in self._steps():
            is_settled = all(wrapper.is_array for wrapper in self._stack[1:])
            while waiting and (
                is_settled or len(waiting) > _MAX_WAITING or self._window.offset > waiting[0][2]
            ):
                yield self._checked(*waiting.popleft()[:2])
        yield from (self._checked(message, wrappers) for message, wrappers, _ in waiting)

    def _emit(self, *messages: RawMessage) -> None:
        due = self._window.offset + limits.MESSAGE_BYTES
        for message in messages:
            self._waiting.append((message, self._stack.copy(), due))
            self._last, self._window.idle_steps = message, 0

    def _found(self, message: RawMessage, key: str = "") -> None:
        """Emit a message, after the earlier entries of its list that turn out to lack one."""
        is_in_array = False
        for wrapper in reversed(self._stack):
            wrapper.holds_cdms = True
            if not is_in_array and (kind := self._kind_of_entry(wrapper, key)) is not None:
                wrapper.cdm_kinds.add(kind)
                self._emit(*wrapper.held.pop(kind, ()))
            is_in_array, key = is_in_array or wrapper.is_array, wrapper.key
        self._emit(message)

    def _depth(self) -> int:
        return sum(wrapper.levels for wrapper in self._stack)

    def _read_strings(self, texts: Iterable[str], line: int, key: str = "") -> bool:
        """Emit the messages inside these strings, and return True if there were any."""
        earlier = self._last
        for text in texts:
            for message in self._in_string(text.encode(), line, self._depth()):
                self._found(message, key)
        return self._last is not earlier

    def _entry_without_cdm(self, error: RawMessage, kind: str = "") -> None:
        """Emit an entry's error if others of its kind held CDMs, or keep it until one does."""
        if kind in self._stack[-1].cdm_kinds:
            self._emit(error)
        elif len(held := self._stack[-1].held.setdefault(kind, [])) < limits.HELD_ENTRIES:
            held.append(error)

    def _enter(self, wrapper: Wrapper) -> None:
        wrapper.units_for = self._stack[-1].map_of_units(wrapper.key)
        self._stack.append(wrapper)

    def _leave(self, line: int) -> Wrapper:
        """Close a wrapper. Pass its units to the CDMs beside it, or report any that came late."""
        closed = self._stack.pop()
        if not closed.holds_cdms:
            for group, unit in closed.odd_units.items():
                if closed.key and not closed.units_for:
                    group = groups.reach(group, plain(closed.key), set())
                self._stack[-1].note_unit(group, unit)
        elif closed.units_checked not in (None, len(closed.odd_units)):
            problem = (
                f"the {self.form} says [{[*closed.odd_units.values()][-1]}] only after its CDMs, "
                "which were read without it; state the unit in each CDM"
            )
            self._emit(refused("bad_unit", problem, line))
        return closed

    def _abandon(self) -> None:
        """Drop the open wrappers but keep their units, since what follows may be inside them."""
        while len(self._stack) > 1:
            self._stack[0].odd_units |= self._stack.pop().odd_units

    def _checked(self, message: RawMessage, wrappers: list[Wrapper]) -> RawMessage:
        """Reject a message if a value has no unit of its own, and would change in a wrapper's."""
        for wrapper in wrappers:
            if wrapper.units_checked is None:
                wrapper.units_checked = len(wrapper.odd_units)
            for group, unit in wrapper.odd_units.items():
                own = message.content.quantities() if isinstance(message.content, Fields) else {}
                for slot, (value, own_unit) in own.items():
                    is_bare = value and not own_unit and not value.endswith("]")
                    if slot in group and is_bare and not is_standard(slot, for_group(unit)):
                        problem = f"has no unit, but the {self.form} around the CDM says [{unit}]"
                        error = field_error("bad_unit", slot, f"{problem}; state it in the CDM")
                        return replace(message, content=error, raw=b"")
        return message
