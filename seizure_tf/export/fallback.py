"""What the export tries by itself when a file fails the check against Keras."""

import logging
from collections.abc import Callable
from typing import NamedTuple

from seizure_tf.export.convert_in_child import Conversion
from seizure_tf.export.parity import Parity, Probabilities
from seizure_tf.exported.metadata import Metadata

log = logging.getLogger(__name__)

_FINER_INT8_TOLERANCES = (0.002, 0.0005, 0.0)


class Examined(NamedTuple):
    conversion: Conversion
    metadata: Metadata
    parity: Parity
    answers: Probabilities
    """The file's, for the validation windows."""


def first_that_passes(attempt: Callable[[bool, float | None], Examined], exact: bool) -> Examined:
    """The fast form, or else the exact one, or else ever less of it in int8. If all fail, the exact one.

    `attempt(exact, int8_tolerance)` converts and checks. The metadata lists what failed under "fallbacks".
    """
    failed: list[str] = []

    def tried(exact: bool, tolerance: float | None = None) -> Examined:
        examined = attempt(exact, tolerance)
        examined.metadata.export["fallbacks"] = list(failed)
        return examined

    def give_up(form: str, examined: Examined, instead: str) -> None:
        failed.append(f"{form} failed the check: {'; '.join(examined.parity.failures)}")
        log.info(f"{failed[-1]}. Converting {instead}.")

    first = tried(exact)
    if first.parity.failures and not first.conversion.is_exact:
        give_up("The fast form", first, "to the exact form")
        first = tried(exact=True)
    last = first
    for tolerance in _FINER_INT8_TOLERANCES:
        if last.parity.failures and last.conversion.precision == "int8" and last.conversion.int8_share:
            give_up(f"The form with {last.conversion.int8_share:.0%} in int8", last, "with less in int8")
            last = tried(True, tolerance)
    return first if last.parity.failures else last
