"""What a column's heading says that it holds. An unknown heading says nothing, and the user is
asked wherever that matters.
"""

import enum
import re
import unicodedata


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


# From the finest to the coarsest. A word that ends in "week" or the like counts too.
_CALENDAR = {
    "day": _set("day days dd doy yday tag dia jour giorno dag"),
    "week": _set("week weeks wk ew kw woche kalenderwoche meldewoche semana semaine settimana"),
    "month": _set("month months mon mm monat mes mois mese maand"),
    "year": _set("year yr yyyy jahr meldejahr ano anio annee anno jaar"),
}
_UNITS = _set(
    "date dates time times datetime timestamp hour hours t when datum zeit fecha tiempo temps"
).union(*_CALENDAR.values()) - {"mm", "mon"}
_EVENTS = _set("removal recovery onset isolation")
_CASES = _set(
    "cases count counts incidence n freq frequency removals onsets infections casos cas casi "
    "falle faelle fallzahl anzahl gevallen aantal"
)
_OUTCOMES = _set(
    "number total new removed recovered recoveries confirmed suspected probable reported infected "
    "ill sick deaths admissions positive positives notifications confirm suspect death "
    "confirmados confirmes bestatigt"
)
_AMOUNTS = _CASES - {"n"} | _set("total deaths recoveries admissions positives notifications")
_QUALIFIERS = _set(
    "this current today of no num nb case daily weekly per by day week the de nombre numero "
    "nuevos nouveaux novos nuovi neue"
)
_RUNNING = re.compile(
    r"\b([ck]um(ul\w*|m\w*|sum|cases?|conf\w*|inc\w*|tot\w*|count|deaths?)?|ac+umul\w*|running"
    r"|to date|so far|ytd)\b"
)
_TOTALS = _set("total totals tot totale totali totales totaal gesamt insgesamt overall")
_AT_A_TIME = _set("new daily weekly day week today nuevos nouveaux novos nuovi neue")
_PRESENT = _set("active current currently prevalence prevalent bed beds inpatients occupancy")
_NOT_CASES = re.compile(
    r"\b(deaths?|dead|died|deceased|fatal\w*|deces|obitos|muertes|fallecid\w+|decessi|todesfalle"
    r"|recover\w+|test(s|ed)|hospitali[sz]\w+|admissions|vaccin\w+)\b"
)
_NAMES = _set("name nom surname dob birth born birthday birthdate")
_ATTRIBUTES = _set(
    "ward class room household house home family bed floor deck cabin table dorm dormitory unit "
    "school grade form group cluster team pen farm site village district zone zip postcode code x "
    "y lat lon latitude longitude temp temperature weight height dose doses contacts duration stay "
    "generation infector source severity"
)
_LABELS = _set("id label case patient person subject individual record pid uid caso fall")
_PERSONAL = _set("age edad idade alter eta leeftijd sex gender") | _NAMES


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

    @property
    def is_amount(self) -> bool:
        """Whether it may well head counts."""
        return self in (Meaning.CASES, Meaning.OUTCOME, Meaning.RUNNING_TOTAL)


def words(heading: str) -> list[str]:
    """The words of a heading, without letter case, accents or punctuation."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", heading)
    return re.findall(r"[^\W\d_]+|\d+", folded(spaced))


def folded(text: str) -> str:
    """Text without letter case or accents."""
    return "".join(
        c for c in unicodedata.normalize("NFKD", text).casefold() if not unicodedata.combining(c)
    )


def meaning(heading: str) -> Meaning:
    """What a heading says. A phrase is a count only if every word of it belongs in one."""
    said = set(words(heading))
    if says_running(heading):
        return Meaning.RUNNING_TOTAL
    if said & _LABELS and said <= _LABELS | {"number", "no", "nr", "num", "code"}:
        return Meaning.LABEL
    if said <= _CASES | _OUTCOMES | _QUALIFIERS and said & (_CASES | _OUTCOMES):
        if said & _CASES:
            return Meaning.CASES
        is_time = said & _UNITS and not said & (_AMOUNTS | {"per", "by", "new"})
        return Meaning.TIME if is_time else Meaning.OUTCOME
    # "age_0_4", "Year 7" and "cases in week" head counts of some kind.
    is_a_group = said & (_PERSONAL | {"year"}) and any(map(str.isdigit, said))
    if said & _AMOUNTS or is_a_group:
        return Meaning.UNKNOWN
    for vocabulary, kind in (
        (_PERSONAL, Meaning.PERSONAL),
        ({"id"}, Meaning.LABEL),
        (_UNITS, Meaning.TIME),
        (_EVENTS, Meaning.EVENT),
    ):
        if said & vocabulary:
            return kind
    return Meaning.UNKNOWN if calendar_unit(heading) is None else Meaning.TIME


def calendar_unit(heading: str) -> str | None:
    """The finest of "day", "week", "month" and "year" that a heading names."""
    said = words(heading)
    if {"day", "week"} <= set(said) or {"weekday", "dayofweek"} & set(said):
        return None
    for unit, names in _CALENDAR.items():
        if any(_names_unit(word, unit, names) for word in said):
            return unit
    return None


def _names_unit(word: str, unit: str, names: frozenset[str]) -> bool:
    is_compound = word.endswith(unit) and unit != "day"
    return is_compound or word in names or word in (f"{unit}ofyear", f"{unit}num", f"{unit}no")


def without_units(heading: str) -> frozenset[str]:
    """What a heading says besides a unit of the calendar, as "onset" in "onset_year"."""
    said = (re.sub("(week|month|year)$", "", word) for word in words(heading))
    return frozenset(word for word in said if word and calendar_unit(word) is None) - _QUALIFIERS


def says_running(text: str) -> bool:
    """Whether a heading, a label or a title says "cumulative"."""
    return bool(_RUNNING.search(" ".join(words(text))))


def says_not_cases(label: str) -> bool:
    """Whether a label is of something that is counted beside cases, such as deaths."""
    return bool(_NOT_CASES.search(" ".join(words(label))))


def says_total(heading: str) -> bool:
    """Whether a heading says "total", which may be over places or over time."""
    said = set(words(heading))
    return bool(said & _TOTALS) and not said & _AT_A_TIME


def says_prevalence(heading: str) -> bool:
    """Whether a heading is of how many are ill at once."""
    return bool(set(words(heading)) & _PRESENT) and not {"new", "week"} & set(words(heading))


def names_a_person(heading: str) -> bool:
    """Whether a heading is of something that differs from each person to the next."""
    return meaning(heading) is Meaning.LABEL or bool(set(words(heading)) & _NAMES)


def is_a_quantity(heading: str) -> bool:
    """Whether a heading says no more than that it is of some amount, as "value" does."""
    said = set(words(heading))
    return bool(said) and said <= _set("value values val amount tally sum qty quantity obs")


def is_attribute(heading: str) -> bool:
    """Whether a heading is of a number that a line list often has, such as a ward."""
    said = set(words(heading))
    return bool(said & _ATTRIBUTES) and said <= _ATTRIBUTES | _set("n no nr num number of id c")


def mentions_cases(heading: str) -> bool:
    """Whether a heading has a word for a number of cases, whatever else it has."""
    return bool(set(words(heading)) & _AMOUNTS)
