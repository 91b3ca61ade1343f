"""Works out which object an ephemeris is of, from its header, its file name and its folder."""

import re
from collections.abc import Collection, Iterable
from pathlib import PurePath
from typing import NamedTuple

from safemargin.cdm.message import CdmObject, normal_designator

# Tells a file that was meant for an ephemeris from a note or a checksum beside one.
EPHEMERIS_NAME = re.compile(r"(?i)\.(?:(?:oem|itc|ocm|eph|e|txt|xml|kvn)(?:\.gz|\.bz2)?|zip)$")

_INTERNATIONAL = re.compile(
    r"(?i)(?<![a-z\d])((?:19|20)\d\d)(?:-(\d{3})-?|(\d{3}))([A-Z]{1,3})(?![a-z\d])"
)
_TLE_INTERNATIONAL = re.compile(r"(?i)(\d\d)(\d{3})([A-Z]{1,3})")
_PLACEHOLDER_LAUNCHES = ("000", "999")

# Alpha-5 writes the first two digits of a six-digit number as one letter, from A for 10.
_ALPHA_5_LETTERS = "ABCDEFGHJKLMNPQRSTUVWXYZ"
_ALPHA_5 = rf"[{_ALPHA_5_LETTERS}]\d{{4}}"
_NUMBER = re.compile(rf"\d{{1,9}}|{_ALPHA_5}", re.A)
_PLACEHOLDER_NUMBER = re.compile(r"0+|9{4,}")
# Space-Track's names have the frame and then the number: MEME_48430_STARLINK-2729_0291124_….
_LEADING_NUMBER = re.compile(
    rf"(?:(?i:MEME|TEME|ITRF|GCRF|TOD|MOD)_({_NUMBER.pattern})|(\d{{5}}|{_ALPHA_5}))(?![A-Za-z\d])"
)
_NUMBER_IN_NAME = re.compile(rf"(?<![A-Za-z\d]){_ALPHA_5}(?!\d)|(?<!\d)\d{{4,9}}(?!\d)")
_DATES_AND_SERIALS = re.compile(  # a serial number is the 2729 of STARLINK-2729
    r"(?i)(?<!\d)(?:19|20)\d\d(?:[-_]?[01]\d[-_]?[0-3]\d|-\d{3})(?:[-_T]\d{4,6})?(?!\d)"
    r"|(?<=[a-z]-)\d{4}(?!\d)|(?<=starlink-)\d+"
)


class Owner(NamedTuple):
    """The catalogue number and international designator of a file's object, where known."""

    number: str | None = None
    international: str | None = None
    international_leads: bool = False  # it comes from a more trusted place than the number

    def is_of(self, body: CdmObject) -> bool:
        """Return True if this is the same object as one of a CDM's."""
        other = normal_international(body.international_designator)
        if self.international and other and (self.international_leads or not self.number):
            return self.international == other
        return body.designator in spellings(self.number)

    @property
    def names(self) -> list[str]:
        """List every designator by which a CDM may call the object."""
        return [*spellings(self.number), *filter(None, [self.international])]


def spellings(number: str | None) -> list[str]:
    """List a catalogue number and, if it has one, its twin in Alpha-5 or in six digits."""
    if not number:
        return []
    if re.fullmatch(_ALPHA_5, number):
        return [number, f"{_ALPHA_5_LETTERS.index(number[0]) + 10}{number[1:]}"]
    if re.fullmatch(r"(?:[12]\d|3[0-3])\d{4}", number):
        return [number, f"{_ALPHA_5_LETTERS[int(number[:2]) - 10]}{number[2:]}"]
    return [number]


def normal_international(text: str | None) -> str | None:
    """Write an international designator as 1998-067A.

    Return None for any other text, and for a placeholder such as 2000-000A.
    """
    if match := _INTERNATIONAL.fullmatch(text or ""):
        year, launch, piece = match[1], match[2] or match[3], match[4]
    elif match := _TLE_INTERNATIONAL.fullmatch(text or ""):
        year, launch, piece = f"{19 if match[1] >= '57' else 20}{match[1]}", match[2], match[3]
    else:
        return None
    is_placeholder = launch in _PLACEHOLDER_LAUNCHES or year < "1957"
    return None if is_placeholder else f"{year}-{launch}{piece.upper()}"


def owner_of(
    object_ids: tuple[str, ...], path: PurePath, known: Collection[str], packed_name: str = ""
) -> Owner:
    """Identify a file's object by its header, else by its name, else by its folder's name.

    `known` holds the designators that matter to the caller, if any. They tell a catalogue
    number from the other numbers in a name, and from an operator's private id in a header.
    `packed_name` is the file's name inside a zip archive, which goes before the archive's.
    """
    header = _owner_in_header(object_ids, known)
    packed, own, folder = (
        _owner_in_name(part, known) for part in (packed_name, path.name, path.parent.name)
    )
    name = packed if packed.names else own
    if header.number and not header.international:
        if _is_short_number(header.number, object_ids):  # as in "Satellite ID: 3"
            return _first_of([name, folder, header])
        is_confirmed = header.number in known or header.number in packed_name + path.name
        if not is_confirmed and name.number in known:
            return name
    return _first_of([header, name, folder])


def _first_of(places: list[Owner]) -> Owner:
    """Take the first place that names an object. A later one may supply a missing number."""
    first = next((place for place in places if place.names), Owner())
    if first.number:
        return first
    number = next((place.number for place in places if place.number), None)
    return Owner(number, first.international, international_leads=True)


def _is_short_number(number: str, object_ids: tuple[str, ...]) -> bool:
    """Return True if the header writes this number with fewer digits than a catalogue does."""
    return number.isdigit() and len(number) < 5 and number in object_ids


def _as_known(number: str, known: Collection[str]) -> str:
    """Spell a catalogue number as the caller does."""
    number = normal_designator(number)
    return next((spelling for spelling in spellings(number) if spelling in known), number)


def _first_number(numbers: Iterable[str], known: Collection[str]) -> str | None:
    """Return the first of these numbers that is not a placeholder such as 99999."""
    real = (n for n in numbers if n in known or not _PLACEHOLDER_NUMBER.fullmatch(n))
    return next(real, None)


def _owner_in_header(object_ids: tuple[str, ...], known: Collection[str]) -> Owner:
    international = next(filter(None, map(normal_international, object_ids)), None)
    ids = [_as_known(object_id, known) for object_id in object_ids]
    # Beside an international designator, a number is only the object's name, unless we know it.
    others = [] if international else filter(_NUMBER.fullmatch, ids)
    return Owner(_first_number([*(n for n in ids if n in known), *others], known), international)


def _owner_in_name(name: str, known: Collection[str]) -> Owner:
    match = _INTERNATIONAL.search(name)
    international = normal_international(match and match[0])
    if leading := _LEADING_NUMBER.match(name):
        numbers = [_as_known(leading[1] or leading[2], known)]
    elif (stem := _as_known(name.partition(".")[0], known)) in known:
        numbers = [stem]
    else:
        rest = _DATES_AND_SERIALS.sub(" ", _INTERNATIONAL.sub(" ", name))
        found = [_as_known(number, known) for number in _NUMBER_IN_NAME.findall(rest)]
        numbers = [number for number in found if number in known or not known]
    return Owner(_first_number(numbers, known), international)
