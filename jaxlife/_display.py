"""The one upward import: from a result to the code that prints, exports and plots it.

`_report` knows the results, and they know nothing of it. A method such as `Fit.plot` hands its
object to `display`, which loads that layer on first use.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxlife._report.views import Views


def display() -> "type[Views]":
    from jaxlife._report.views import Views

    return Views
