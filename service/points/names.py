"""Parses a point name into equipment and point words, and matches equipment to known ids."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import accumulate, islice
from typing import NamedTuple

from service.points.vocabulary import (
    AUXILIARY,
    SECOND,
    Kind,
    classify_units,
    classify_word,
    expand_word,
    is_point_word,
)

MAX_NAME_LENGTH = 300
_MAX_TOKENS = 48
_MIN_STEM_LENGTH = 5
_ESCAPE = re.compile(r"[$%]([2-7][0-9a-fA-F])")  # Niagara's and a URL's
_TOKEN = re.compile(r"(?i:co[2₂])(?![0-9])|kWh?|%|[0-9]+|[A-Z]+(?![a-z])|[A-Z]?[^\W0-9_A-Z]+")
_BRACKETED_END = re.compile(r"[(\[]([^()\[\]]{1,30})[)\]]$")
_SEGMENT_SEPARATORS = ("", "-", "_", " ", " - ")
_SYNONYMS = {"rm": "room", "zn": "zone", "ah": "ahu"}
_FLOW_BLOCKS = ("flowcontrol", "airflow")  # A program's block, which holds the damper too.
_PRESENT_VALUE = "85"  # BACnet's number for the property, as in ZN-T.#85
# Adjacent tokens whose second token changes its meaning, with the word that it then stands for.
_PAIRS = {("air", "valve"): "damper", ("t", "in"): "zone", ("t", "out"): "outdoor"}
_LETTER_RUN = re.compile(r"[A-Za-z]{4,}")
_NO_SUFFIX = "thfsoq"  # These letters are words of a point's name, as in T-SP.
_MAX_ID_TOKENS = 10  # in tokens


class Token(NamedTuple):
    text: str  # in lower case
    start: int
    end: int
    gap: str  # the separator before it
    joins: bool  # whether it is in the same part of a path as the token before
    is_number: bool
    key: str  # the same whatever its leading zeros


class Span(NamedTuple):
    """The token range that names one piece of equipment or one location."""

    first: int
    stop: int
    kind: Kind


@dataclass(frozen=True)
class ParsedName:
    text: str  # with escapes undone, and without any units at its end
    tokens: tuple[Token, ...]
    quantity: str | None  # what those units measure
    equipment: Span | None
    air_handler: str | None

    @property
    def head(self) -> str:
        """The text up to the end of the equipment."""
        return self.text[: self.tokens[self.equipment.stop - 1].end] if self.equipment else ""

    def get_text(self, span: Span) -> str:
        return self.text[self.tokens[span.first].start : self.tokens[span.stop - 1].end]


def tokenize_name(text: str, start: int = 0, end: int = MAX_NAME_LENGTH) -> tuple[Token, ...]:
    tokens, normalized = [], _LETTER_RUN.sub(lambda run: _normalize_case(run[0]), text[:end])
    for match in islice(_TOKEN.finditer(normalized, start), _MAX_TOKENS + 1):
        index, stop = match.span()
        tokens.append(_make_token(match[0], index, text[start:index]))
        start = stop
    return tuple(tokens)


@lru_cache(16384)
def _normalize_case(letters: str) -> str:
    """Upper-case a run such as `CLGMiNFLO`, which is known as a whole but not split by its case."""
    if letters.islower() or not is_point_word(letters.lower()):
        return letters
    is_split_known = all(is_point_word(part.lower()) for part in _TOKEN.findall(letters))
    return letters if is_split_known else letters.upper()


@lru_cache(16384)  # The names of one list have most of their tokens in common.
def _make_token(spelling: str, start: int, gap: str) -> Token:
    text, is_number = spelling.lower().replace("₂", "2"), spelling[0] in "0123456789"
    key = f"<{text.lstrip('0')}>" if is_number else _SYNONYMS.get(text, text)
    return Token(
        text, start, start + len(spelling), gap, gap in _SEGMENT_SEPARATORS, is_number, key
    )


def make_key(tokens: Sequence[Token]) -> str:
    """Return a key that is equal for `VAV-2-07` and `vav_2_7`, and differs for `VAV-27`."""
    return "".join([token.key for token in tokens])


def unescape_name(text: str) -> str:
    return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), text).strip()


def read_name(raw_name: str) -> ParsedName:
    text, quantity = unescape_name(raw_name[: MAX_NAME_LENGTH + 1]), None
    if (units := _BRACKETED_END.search(text)) and (quantity := classify_units(units[1])):
        text = text[: units.start()].rstrip()
    tokens = tokenize_name(text)
    if len(raw_name) > MAX_NAME_LENGTH or len(tokens) > _MAX_TOKENS:
        return ParsedName(raw_name, (), None, None, None)
    spans = list(_iter_spans(tokens))
    equipment = _select_equipment(tokens, spans)
    equipment = equipment and _extend_with_label(tokens, equipment)
    start = equipment.first if equipment else 0
    handlers = [span for span in spans if span.kind == "air_handler" and span.stop <= start]
    handler = (
        handlers and text[tokens[handlers[-1].first].start : tokens[handlers[-1].stop - 1].end]
    )
    return ParsedName(text, tokens, quantity, equipment, handler or None)


def is_full_name(text: str) -> bool:
    """Return whether `text` names both a box, a room or an air handler, and one of its points."""
    name = read_name(text)
    span = name.equipment
    return bool(span and span.kind in ("box", "room", "air_handler") and get_point_tokens(name))


def get_point_tokens(name: ParsedName) -> Sequence[Token]:
    """Return the tokens that identify the point: usually all that follow the equipment."""
    if name.equipment is None:
        # A controller's directory, as in `NAE-1/OA-T`, does not describe the point.
        stops = [span.stop for span in _iter_spans(name.tokens) if span.stop < len(name.tokens)]
        return name.tokens[
            max((index for index in stops if not name.tokens[index].joins), default=0) :
        ]
    before, after = name.tokens[: name.equipment.first], name.tokens[name.equipment.stop :]
    if any(expand_word(token.text) for token in after):
        # A directory of alarms or setpoints may reuse the sensors' names.
        return [*(token for token in before if _is_auxiliary_marker(token.text)), *after]
    start = max((index for index, token in enumerate(before) if not token.joins), default=0)
    return [*before[start:], *after]


def extract_words(tokens: Sequence[Token]) -> frozenset[str]:
    words: set[str] = set()
    last = ""
    if len(tokens) > 3 and make_key(tokens[:2]) in _FLOW_BLOCKS and not tokens[2].joins:
        tokens = tokens[2:]
    for index, token in enumerate(tokens):
        if token.is_number:
            # The first valve or fan is the one meant, and an object's number says nothing.
            is_value = token.text == _PRESENT_VALUE and token.gap.endswith("#")
            if token.text.lstrip("0") != "1" and expand_word(last) and not is_value:
                words.add(SECOND)
        elif (last, token.text) in _PAIRS:
            words.add(_PAIRS[last, token.text])
        elif token.text == "p":
            words.add("pressure")
        elif token.text == "s" and not index and len(tokens) == 2 and not tokens[1].gap:
            words.add("output")  # a signal, as in sFan
        elif token.text == "out" and make_key(tokens[index + 1 : index + 2]) == "air":
            words.add("outdoor")
        else:
            words.update(expand_word(token.text))
        last = token.text
    if words & {"power", "meter", "site"} and not words & {"outdoor", "solar"}:
        # In a meter's name, `A` is a phase or one of several services, and not air.
        words.update(SECOND for token in tokens if token.text == "a")
    return frozenset(words)


def _is_auxiliary_marker(word: str) -> bool:
    return word in ("setpoint", "setpoints") or (
        len(word) > 3 and expand_word(word) == (AUXILIARY,)
    )


def _iter_spans(tokens: Sequence[Token]) -> Iterator[Span]:
    """Yield every identifier in the name, such as `Floor 2`, `AHU-1` and `VAV-2-07A`."""
    index = 0
    while index < len(tokens):
        word = tokens[index]
        kind: Kind = "unknown" if word.is_number else classify_word(word.text)
        number = index if word.is_number else _find_number_index(tokens, index, kind)
        if number is not None:
            stop = _find_number_end(tokens, number, kind)
            if word.text == "r" and len(tokens[number].text) >= 3:
                kind = "room"
            if kind != "unknown" or len(word.text) == 1 or not is_point_word(word.text):
                yield Span(index, stop, kind)
            elif expand_word(word.text) and (len(tokens[number].text) >= 3 or stop == len(tokens)):
                yield Span(number, stop, "place")  # as in ZNT_101
            index = stop
            continue
        stop = index + 1
        if kind in ("box", "air_handler", "plant"):
            stop += _is_letter_tag(tokens, stop, kind)
            while stop < len(tokens) and tokens[stop].joins and _is_label(tokens, stop):
                stop += 1
            if kind != "box" or stop > index + 1:
                yield Span(index, stop, kind)
        index = stop


def _is_letter_tag(tokens: Sequence[Token], index: int, kind: Kind) -> bool:
    """Return whether the token is a tag such as `H` or `SS` in `VAV-H RmTemp`."""
    if index + 1 >= len(tokens) or not tokens[index].joins or not tokens[index + 1].gap:
        return False
    tag, following = tokens[index], tokens[index + 1]
    is_set_apart = kind == "box" or tag.gap != following.gap  # `AHU-S-T` is a supply temperature.
    return is_set_apart and tag.text.isalpha() and tag.text in (tag.text[0], tag.text[0] * 2)


def _is_label(tokens: Sequence[Token], index: int) -> bool:
    """Whether a word may be part of a name such as `VAV-East`, whose point comes later."""
    word = tokens[index].text
    is_free = (len(word) == 1 and word not in _NO_SUFFIX) or not is_point_word(word)
    return index + 1 < len(tokens) and is_free and classify_word(word) in ("unknown", "place")


def _find_number_index(tokens: Sequence[Token], index: int, kind: Kind) -> int | None:
    """Return the index of a word's number. A short code may intervene, as in `VAV-NE-3`."""
    max_distance = {"box": 3, "room": 2, "air_handler": 2}.get(kind, 1)
    for later in range(index + 1, min(index + 1 + max_distance, len(tokens))):
        token = tokens[later]
        is_named = (
            later == index + 1 and kind != "unknown" and token.gap in (".", "/", " #", "#", ":")
        )
        if token.is_number:
            return later if token.joins or is_named else None
        is_code = len(token.text) == 1 or (len(token.text) <= 3 and not is_point_word(token.text))
        is_code &= classify_word(token.text) == "unknown" and (kind == "box" or token.text != "t")
        if not token.joins or not (
            is_code or (kind == "box" and classify_word(token.text) == "room")
        ):
            break
    return None


def _find_number_end(tokens: Sequence[Token], index: int, kind: Kind) -> int:
    stop = index + 1
    while stop < len(tokens):
        token, following = tokens[stop], tokens[stop + 1] if stop + 1 < len(tokens) else None
        if token.is_number:
            continues = token.joins or (token.gap == "." and kind in ("box", "room", "unknown"))
            continues &= kind != "place" and not (kind == "air_handler" and len(token.text) >= 3)
        elif following is None:
            continues = not token.gap and len(token.text) == 1 and token.text not in _NO_SUFFIX
        elif not tokens[stop - 1].is_number or not token.joins or len(token.text) > 2:
            continues = False
        elif following.is_number and not following.gap:
            is_code = not is_point_word(token.text) or (len(token.text) == 1 and token.text != "t")
            continues = kind == "box" and token.gap != " " and is_code
        elif len(token.text) == 2:
            continues = not token.gap and bool(following.gap) and not is_point_word(token.text)
        elif token.gap:
            continues = (
                token.text not in _NO_SUFFIX and bool(following.gap)
            ) or not following.joins
        else:
            continues = bool(following.gap) or token.text not in _NO_SUFFIX
        if not continues:
            break
        stop += 1
    return stop


def _select_equipment(tokens: Sequence[Token], spans: list[Span]) -> Span | None:
    """Return the span of the point's equipment. Later path segments are more specific."""
    if boxes := [span for span in spans if span.kind == "box"]:
        return boxes[-1]
    candidates = [span for span in spans if span.kind != "place"]
    named = [span for span in candidates if span.kind != "unknown"]
    if named and named[-1].kind == "room":
        # In `Room 516 CO2 Zone 2`, the longer number is the room's.
        rooms = [span for span in reversed(named) if span.kind == "room"]
        return max(
            rooms,
            key=lambda span: any(
                len(t.key) > 4 for t in tokens[span.first : span.stop] if t.is_number
            ),
        )
    # An unknown word with a number at the very end is more likely the point's own name.
    candidates = [span for span in candidates if span.stop < len(tokens) or span in named] or [
        span for span in candidates if not _has_point_word_prefix(tokens[span.first].text)
    ]
    last = candidates[-1] if candidates else None
    if last and last.kind == "plant":
        return last
    if spans and not named and spans[-1].kind == "place":
        number = tokens[spans[-1].first]
        if number.is_number and (len(number.text) >= 3 or len(spans) == 1):
            return spans[-1]._replace(kind="unknown")
    return _find_unnumbered_span(tokens, spans[-1].stop if spans else 0, bool(candidates)) or last


def _has_point_word_prefix(word: str) -> bool:
    """Return whether `word` is a point word with a code appended, such as `activeabc`."""
    return any(is_point_word(word[:end]) for end in range(_MIN_STEM_LENGTH, len(word)))


def _extend_with_label(tokens: Sequence[Token], span: Span) -> Span:
    """Extend `span` over a location, as in `VAV-7 Open Office/Zone Temp` and `1F_NORTH_CO2`."""
    rest = range(span.stop, len(tokens))
    stop = next((index for index in rest if not tokens[index].joins), None)
    is_directory = stop and "/" in tokens[stop].gap and tokens[span.stop].gap in (" ", " - ", "_")
    if not is_directory:
        if not tokens[span.first].is_number:
            return span
        stop = next((index for index in rest if is_point_word(tokens[index].text)), None)
    label = tokens[span.stop : stop or 0]
    if stop and not all(is_point_word(token.text) or token.is_number for token in label):
        return span._replace(stop=stop)
    return span


def _find_unnumbered_span(tokens: Sequence[Token], first: int, whole_part: bool) -> Span | None:
    """Return a span such as `East Office`, between any numbered span and the point words."""
    stop = len(tokens)
    while stop > first and (tokens[stop - 1].is_number or is_point_word(tokens[stop - 1].text)):
        stop -= 1
    if stop == len(tokens):
        stop = max(
            (index for index in range(first, stop) if not tokens[index].joins), default=first
        )
    if stop <= first:
        return None
    start = max((index for index in range(first, stop) if not tokens[index].joins), default=first)
    part_stop = next((index for index in range(stop, len(tokens)) if not tokens[index].joins), None)
    if whole_part and (tokens[start].joins or part_stop != stop):
        return None
    return Span(start, part_stop or stop, "unknown")


class KnownIds:
    def __init__(self, zones: Collection[str], air_handlers: Collection[str]) -> None:
        self._ids = {"zone": _IdIndex(zones), "air_handler": _IdIndex(air_handlers)}

    def locate_equipment(self, name: ParsedName) -> ParsedName:
        """Return `name` with its equipment span moved to a known id, if it contains one."""
        current = name.equipment
        kinds: tuple[tuple[str, Kind], ...] = (("zone", "box"), ("air_handler", "air_handler"))
        for owner, kind in kinds:
            if current and current.kind in ("box", "room") and kind != "box":
                break
            for first, stop in self._ids[owner].find_spans(name.tokens):
                if _is_valid_id_span(name, first, stop):
                    span = Span(first, stop, kind)
                    return name if span == current else replace(name, equipment=span)
        return name

    def match_ids(self, owner: str, spellings: Iterable[str]) -> dict[str, str]:
        """The id for each spelling that has one."""
        return self._ids[owner].match_ids(set(spellings))


def _is_valid_id_span(name: ParsedName, first: int, stop: int) -> bool:
    """Reject partial ids: `VAV-2` in `VAV-2-07`, `office` in `East Office`, `1` in `AHU-1`."""
    current, tokens = name.equipment, name.tokens
    if current and first <= current.first and stop == current.stop:
        return True
    if (current and current.kind != "unknown") or tokens[first].is_number:
        return False
    if stop < len(tokens) and tokens[stop].is_number:
        return False
    return (
        current is None
        or first >= current.stop
        or (first <= current.first and stop >= current.stop)
    )


class _IdIndex:
    def __init__(self, ids: Collection[str]) -> None:
        self._exact = set(ids)
        self._by_key: dict[str, set[str]] = defaultdict(set)
        self._by_loose_key: dict[str, set[str]] = defaultdict(set)
        self._prefixes: set[str] = set()
        for known_id in ids:
            tokens = tokenize_name(known_id)
            self._prefixes.update(accumulate(token.key for token in tokens))
            self._by_key[make_key(tokens)].add(known_id)
            self._by_loose_key[_make_loose_key(tokens)].add(known_id)
            if number := _get_number_key(tokens):
                self._by_loose_key[number].add(known_id)

    def find_spans(self, tokens: Sequence[Token]) -> list[tuple[int, int]]:
        """The runs of tokens that spell an id, longest first."""
        spans = []
        for first in range(len(tokens)) if self._exact else ():
            key = ""
            for last in range(first, min(first + _MAX_ID_TOKENS, len(tokens))):
                key += tokens[last].key
                if key in self._by_key:
                    spans.append((first, last + 1))
                elif key not in self._prefixes:
                    break
        return sorted(spans, key=lambda span: span[0] - span[1])

    def match_ids(self, spellings: set[str]) -> dict[str, str]:
        if not self._exact:
            return {}
        exact_matches: dict[str, str] = {}
        loose_matches: dict[str, dict[str, str]] = defaultdict(dict)
        for spelling in spellings:
            tokens = tokenize_name(spelling)
            key = make_key(tokens)
            ids = {spelling} & self._exact or self._by_key.get(key, set())
            if len(ids) == 1:
                (exact_matches[spelling],) = ids
            elif not ids:
                # A bare number matches a box or a room, but a box's number is not a room's.
                ids = (
                    self._by_loose_key.get(_make_loose_key(tokens))
                    or self._by_key.get(_get_number_key(tokens) or "-")
                    or self._by_loose_key.get(key)
                    or self._by_key.get(_get_unlabelled_key(tokens), set())
                )
                if len(ids) == 1:
                    loose_matches[next(iter(ids))][spelling] = key
        # A loose match is accepted only if it is unambiguous.
        taken = set(exact_matches.values())
        return exact_matches | {
            spelling: known
            for known, keys in loose_matches.items()
            if known not in taken and len(set(keys.values())) == 1
            for spelling in keys
        }


def _make_loose_key(tokens: Sequence[Token]) -> str:
    """Return a key that is equal for `VAV-2-07` and `VAV207`."""
    first = next((token for token in tokens if token.is_number), None)
    return "".join(token.text.lstrip("0") if token is first else token.text for token in tokens)


def _get_number_key(tokens: Sequence[Token]) -> str | None:
    """The key of `101` in `Room 101`."""
    is_named = len(tokens) > 1 and (
        tokens[0].text == "r" or classify_word(tokens[0].text) != "unknown"
    )
    return make_key(tokens[1:]) if is_named else None


def _get_unlabelled_key(tokens: Sequence[Token]) -> str:
    """The key of `VAV-7` in `VAV-7 Open Office`."""
    for index in range(1, len(tokens)):
        is_word = tokens[index].gap and len(tokens[index].text) > 2 and not tokens[index].is_number
        if is_word and any(token.is_number for token in tokens[:index]):
            return make_key(tokens[:index])
    return make_key(tokens)
