"""Follows the JSON or XML around CDMs, such as an API's reply.

A wrapper matters in two ways. If it lists CDMs, an entry without one is a lost message and must be
reported. And it may state units, which a CDM would lose when it is passed on alone.
"""

import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence, Set
from dataclasses import dataclass, field

from safemargin.cdm import groups, keys, limits
from safemargin.cdm.fields import Fields, RawMessage
from safemargin.cdm.message import ReadError
from safemargin.cdm.names import Meaning, Role, in_map_of_units, meaning_of, plain
from safemargin.cdm.units import LIKE_A_UNIT, for_group, is_standard
from safemargin.cdm.window import Window

# Such a function yields the CDMs inside a string, given the string, its line and its depth.
StringReader = Callable[[bytes, int, int], Iterator[RawMessage]]
CDM_WORD = re.compile(rb"CDM(?:_?VERS|[\s>\\&])|DESIGNATOR", re.I)  # any string with a CDM has one
_MAX_WAITING = 2000


@dataclass
class Wrapper:
    """An open object, array or element that is not a CDM itself."""

    key: str = ""  # its key or tag
    is_array: bool = False
    slots: Set[int] = frozenset()  # of the values that it holds itself
    holds_cdms: bool = False
    units_for: Meaning | None = None  # set if it is a map of units
    odd_units: dict[groups.Group, str] = field(default_factory=dict)  # those not the standard's
    units_checked: int | None = None  # how many were known when its first CDM was released
    cdm_kinds: set[str] = field(default_factory=set)  # the kinds of entry that have held a CDM
    held: dict[str, list[RawMessage]] = field(default_factory=dict)  # empty entries, by kind

    def entry_with_cdm(self, kind: str = "") -> list[RawMessage]:
        """Note that entries of this kind hold CDMs, and return the earlier ones that held none."""
        self.cdm_kinds.add(kind)
        return self.held.pop(kind, [])

    def entry_without_cdm(self, error: RawMessage, kind: str = "") -> Iterator[RawMessage]:
        """Yield an entry's error if others of its kind held CDMs, or keep it until one does."""
        if kind in self.cdm_kinds:
            yield error
        elif len(held := self.held.setdefault(kind, [])) < limits.HELD_ENTRIES:
            held.append(error)

    def map_of_units(self, key: str) -> Meaning | None:
        """Return what a child under this key would give the units of, if it is a map of units."""
        if self.units_for:
            return in_map_of_units(key, self.units_for) or self.units_for
        meaning = meaning_of(key) if "unit" in key.lower() else None
        return meaning if meaning and meaning.role is Role.GROUP_UNIT else None

    def note_member(self, key: str, text: str) -> None:
        """Remember a member's text if it states a unit."""
        if not self.units_for and "unit" not in key.lower():
            return
        meaning = in_map_of_units(key, self.units_for) if self.units_for else meaning_of(key)
        if meaning and meaning.role is Role.UNIT:
            self._note_unit(frozenset({meaning.slot or 0}), text)
        elif meaning and (meaning.group != groups.ALL or LIKE_A_UNIT.match(text)):
            self._note_unit(meaning.group, text)

    def _note_unit(self, group: groups.Group, unit: str) -> None:
        is_for_own_values = not self.units_for and group & self.slots
        is_odd = any(not is_standard(slot, for_group(unit)) for slot in group & groups.ALL)
        if is_odd and not is_for_own_values:
            self.odd_units[group] = unit

    def close(self, parent: "Wrapper", form: str, line: int) -> Iterator[RawMessage]:
        """Pass its units to the CDMs beside it, or report units that came after its own CDMs."""
        if not self.holds_cdms:
            for group, unit in self.odd_units.items():
                if self.key and not self.units_for:
                    group = groups.reach(group, plain(self.key), set())
                parent._note_unit(group, unit)
        elif self.units_checked not in (None, len(self.odd_units)):
            problem = (
                f"the {form} says [{[*self.odd_units.values()][-1]}] only after its CDMs, which "
                "were read without it; state the unit in each CDM"
            )
            yield RawMessage(ReadError("bad_unit", problem, line))


def check_units(
    steps: Iterable[Iterable[RawMessage]], stack: Sequence[Wrapper], window: Window, form: str
) -> Iterator[RawMessage]:
    """Yield the messages of each step, but reject those that rely on a wrapper's units.

    `stack` is the input's root and the wrappers that are open, which the steps keep up to date.
    Units may follow the CDMs that they are for, so a CDM waits for up to 1 MiB of further input.
    """
    waiting = deque[tuple[RawMessage, tuple[Wrapper, ...], int]]()
    for step in steps:
        for message in step:
            window.idle_steps = 0
            waiting.append((message, tuple(stack), window.offset + limits.MESSAGE_BYTES))
        is_settled = all(wrapper.is_array for wrapper in stack[1:])
        while waiting and (
            is_settled or len(waiting) > _MAX_WAITING or window.offset > waiting[0][2]
        ):
            yield _checked(*waiting.popleft()[:2], form)
    yield from (_checked(message, wrappers, form) for message, wrappers, _ in waiting)


def _checked(message: RawMessage, wrappers: Iterable[Wrapper], form: str) -> RawMessage:
    fields = message.content
    for wrapper in wrappers:
        if wrapper.units_checked is None:
            wrapper.units_checked = len(wrapper.odd_units)
        for group, unit in wrapper.odd_units.items():
            if isinstance(fields, Fields) and (slot := _first_relying_on(unit, group, fields)):
                problem = (
                    f"{keys.label(slot)} has no unit, but the {form} around the CDM "
                    f"says [{unit}]; state the unit in the CDM"
                )
                error = ReadError("bad_unit", problem, fields.line_of(slot))
                return RawMessage(error, salvage=message.trusted_fields)
    return message


def _first_relying_on(unit: str, group: groups.Group, fields: Fields) -> int | None:
    """Return the first slot whose value has no unit of its own, and would change in this one."""
    lines = zip(fields.numbers.split(b"\n"), fields.units.split(b"\n"), strict=True)
    for slot, (value, own_unit) in enumerate(lines, keys.FIRST_NUMBER):
        is_bare = value and not own_unit and not value.endswith(b"]")
        if slot in group and is_bare and not is_standard(slot, for_group(unit)):
            return slot
    return None


def abandon(stack: Sequence[Wrapper]) -> None:
    """Move the open wrappers' units to the root, since what follows a fault may be inside them."""
    for wrapper in stack[1:]:
        stack[0].odd_units |= wrapper.odd_units
