"""The total to quote has the same words on the review's page, in the report and in the terminal."""

import math
from typing import Any, NamedTuple

from pscnn_ray.errors import counted

# A range that reaches further than this share to either side of its total is of no use.
WIDEST_MARGIN = 0.35


class Quote(NamedTuple):
    """The total in words, with what it rests on and what it leaves out."""

    label: str
    # The figure is empty while there is no total to quote.
    figure: str
    details: list[str]
    own_sum: str
    explanation: str
    leaves_out: list[str]

    @property
    def headline(self) -> str:
        return f"{self.label}: {self.figure}" if self.figure else self.label


def amount(sums: dict[str, Any]) -> str:
    """Say how many installations there are, with their area and their power."""
    count = counted(sums["installations"], "installation")
    return f"{count}, {sums['area_m2']:,.0f} m², {sums['capacity_kwp']:,.0f} kWp"


def quote_of(summary: dict[str, Any]) -> Quote:
    """Word the total of a map's summary."""
    own_sum, estimate = f"On the map: {amount(summary)}", summary.get("estimate")
    if not estimate:
        advice = (
            "The map's own sum is unchecked: some finds will be false, and some arrays missed. "
            "One round of squares in the review's Check gives a total with a margin of error."
        )
        return Quote("No total to quote yet", "", [], own_sum, advice, [])

    power = _with_range(estimate, "capacity{}_kwp", "kWp")
    if not power:
        advice = (
            f"So far the total may be anything from {estimate['capacity_low_kwp']:,.0f} to "
            f"{estimate['capacity_high_kwp']:,.0f} kWp. Check another round of squares to narrow that."
        )
        return Quote("Still too uncertain to quote", "", [], own_sum, advice, estimate["leaves_out"])

    details = [
        _with_range(estimate, "area{}_m2", "m²"),
        _with_range(estimate, "installations{}", "installations"),
    ]
    explanation = "The total is the map's own sum, as the checks leave nothing to add or to take away."
    if round(estimate["capacity_kwp"]) != round(summary["capacity_kwp"]):
        side = "above" if estimate["capacity_kwp"] > summary["capacity_kwp"] else "below"
        explanation = (
            f"The total lies {side} the map's own sum, because it allows for errors like those that the "
            "checks met, on the ground that nobody checked."
        )
    details = list(filter(None, details))
    return Quote("Total to quote", power, details, own_sum, explanation, estimate["leaves_out"])


def _with_range(estimate: dict[str, Any], name: str, unit: str) -> str:
    """Word an estimate with its range, or return "" if that is too wide to use."""
    middle, low, high = (estimate[name.format(end)] for end in ("", "_low", "_high"))
    if (high - low) / 2 > WIDEST_MARGIN * middle:
        return ""
    if math.isclose(low, high, rel_tol=1e-6):
        return f"{middle:,.0f} {unit} (all is checked, so there is no range)"
    return f"{middle:,.0f} {unit} ({estimate['level']:.0%} confidence: {low:,.0f} to {high:,.0f})"
