"""Column names as words, and the names that several kinds of clue share."""

from __future__ import annotations

import functools
import re

_BREAK = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Za-z])(?=\d)|(?<=\d)(?=[A-Za-z])")

#: The strata and the clusters of a sample.
DESIGN = re.compile(
    r"\b(strat|stratum|strata|psu|ssu|cluster|dnum|vpsu|vstrat|varstr|varpsu|estrato|schicht)\b"
    r"|^sdmv(stra|psu)$"
)
#: Numbers that stand for classes.
CODE = re.compile(
    r"\b(code|fips|nace|naics|isic|sic|isco|nuts)\b|(fips|fip|code)$"
    r"|^(region|state|county|district|province|canton|commune|municipality|country)( \d+)?$"
    r"|^(sector|industry|occupation|race|ethnicity|religion|marital|marital status)( \d+)?$"
    r"|^(birthplace|nationality|language|geo)$"
    rf"|{DESIGN.pattern}"
)
#: Sizes of a body or a thing, beside which a weight is one too.
SIZE = re.compile(
    r"\b(height|length|ht|hgt|bmi|waist|hip|width|girth|stature|circumference|skinfold"
    r"|taille|groesse|grösse|größe|altura|talla|lengte)\b"
)


@functools.lru_cache(maxsize=4096)
def words(name: str) -> str:
    """A name in lower case, with a space wherever a word or a number begins."""
    return re.sub(r"[\W_]+", " ", _BREAK.sub(" ", name)).lower().strip()


def letters(name: str) -> str:
    """A name in lower case, less all but its letters."""
    return re.sub(r"[\W\d_]+", "", name).lower()
