"""What a column's heading says that it holds. An unknown heading says nothing, and the user is
asked wherever that matters.
"""

import enum
import re
import unicodedata


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


_UNITS = _set(
    "date dates day days week weeks wk epiweek time times datetime timestamp hour hours month year "
    "t when datum tag woche zeit fecha dia semana tiempo jour semaine temps giorno settimana dag"
)
_EVENTS = _set("removal recovery onset isolation")
_CASES = _set(
    "cases count counts incidence n freq frequency removals onsets infections casos cas casi "
    "falle faelle fallzahl anzahl gevallen aantal"
)
_OUTCOMES = _set(
    "number total new removed recovered recoveries confirmed suspected probable reported infected "
    "ill sick deaths admissions positive positives notifications"
)
_AMOUNTS = _CASES - {"n"} | _set("total deaths recoveries admissions positives notifications")
_QUALIFIERS = _set(
    "of no num nb case daily weekly per by day week the de nombre numero nuevos nouveaux novos "
    "nuovi neue"
)
_RUNNING = re.compile(r"\b(cum|kum|acum|accum|running|to date|so far)")
_LABELS = _set("id label case patient person subject individual record pid uid caso fall")
_PERSONAL = _set(
    "age edad idade alter eta leeftijd sex gender name nom surname dob birth born birthday "
    "birthdate"
)


class Meaning(enum.Enum):
    """The kinds of heading."""

    TIME = "a unit of time, such as day"
    EVENT = "such as onset, which may head either times or counts"
    CASES = "a number of cases"
    OUTCOME = "such as confirmed, which may head either counts or a yes or no for each person"
    RUNNING_TOTAL = "a cumulative count"
    LABEL = "what tells one person from another"
    PERSONAL = "a fact about a person, such as age"
    UNKNOWN = "none of these"


def words(heading: str) -> list[str]:
    """The words of a heading, without letter case, accents or punctuation."""
    spaced = unicodedata.normalize("NFKD", re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", heading))
    plain = "".join(c for c in spaced.casefold() if not unicodedata.combining(c))
    return re.findall(r"[^\W\d_]+|\d+", plain)


def meaning(heading: str) -> Meaning:
    """What a heading says. A phrase is a count only if every word of it belongs in one."""
    said = set(words(heading))
    if _RUNNING.search(" ".join(words(heading))):
        return Meaning.RUNNING_TOTAL
    if said & _LABELS and said <= _LABELS | {"number", "no", "nr", "num", "code"}:
        return Meaning.LABEL
    if said <= _CASES | _OUTCOMES | _QUALIFIERS and said & (_CASES | _OUTCOMES):
        if said & _CASES:
            return Meaning.CASES
        is_time = said & _UNITS and not said & (_AMOUNTS | {"per", "by", "new"})
        return Meaning.TIME if is_time else Meaning.OUTCOME
    # "age_0_4" and "cases in week" head counts of some kind.
    if said & _AMOUNTS or (said & _PERSONAL and any(map(str.isdigit, said))):
        return Meaning.UNKNOWN
    for vocabulary, kind in (
        (_PERSONAL, Meaning.PERSONAL),
        ({"id"}, Meaning.LABEL),
        (_UNITS, Meaning.TIME),
        (_EVENTS, Meaning.EVENT),
    ):
        if said & vocabulary:
            return kind
    return Meaning.UNKNOWN


def mentions_cases(heading: str) -> bool:
    """Whether a heading has a word for a number of cases, whatever else it has."""
    return bool(set(words(heading)) & _AMOUNTS)
