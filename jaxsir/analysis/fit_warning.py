"""The warning that fits and estimates give."""

import re
import warnings
from collections.abc import Iterable


class FitWarning(UserWarning):
    """The data are in doubt, a fit has not converged, or its answer depends on the prior."""


def warn_of(messages: Iterable[str]) -> None:
    """Issue warnings, from the line that called a public function that called this one's caller."""
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=4)


def is_about_sampler(warning: str) -> bool:
    """Whether it is about the computation, and not the outbreak. A saved fit has only the text."""
    return bool(
        re.match(r"The chains have not|With [\d,]+ particles|[\d,]+ proposals? of", warning)
    )
