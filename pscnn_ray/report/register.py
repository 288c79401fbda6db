"""What a register showed has the same words in the terminal and on the pages."""

from typing import Any

from pscnn_ray.errors import counted
from pscnn_ray.labels.register import REASONS


def how_it_was_read(found: dict[str, Any]) -> list[str]:
    """Say which columns were used, and which rows were left out.

    `found` is what `register.json` holds.
    """
    columns = found["columns"]
    position = " and ".join(f'"{name}"' for name in columns["position"]) or "its geometry"
    used = [f"position from {position}"]
    if columns["power"]:
        used.append(f'power from "{columns["power"]}" in {columns["unit"]}')
    else:
        used.append("no column of power (name one with --power)")
    if columns["date"]:
        used.append(f'dates from "{columns["date"]}"')
    reasons = [f"{count:,} {REASONS[reason]}" for reason, count in found["left_out"].items() if count]
    left_out = f"left out {', '.join(reasons)}" if reasons else "left out none"
    return [
        f"Read {found['export'] or 'the register'}: {'; '.join(used)}",
        f"Of its {counted(found['systems'], 'row')}, {left_out}",
    ]


def share_found(found: dict[str, Any]) -> str:
    """Say how many of the registered systems, and how much of their power, the map holds."""
    if not found["on_imagery"]:
        return "No running solar system of the register lies on the imagery"
    systems = counted(found["on_imagery"], "registered system")
    words = f"Found {found['found']:,} of the {systems} on the imagery ({found['share_found']:.0%})"
    if found["share_of_kwp_found"] is None:
        return words
    return f"{words}, with {found['share_of_kwp_found']:.0%} of their power"


def second_opinion(found: dict[str, Any]) -> str:
    """Say how much of what is registered the map holds. That is a measure of its misses."""
    if found["share_of_kwp_found"] is not None:
        return (
            f"A second opinion on misses: the map has {found['share_of_kwp_found']:.0%} of the "
            f"registered power"
        )
    if found["share_found"] is not None:
        return (
            f"A second opinion on misses: the map has {found['share_found']:.0%} of the "
            f"registered systems"
        )
    return ""


def power_by_age(found: dict[str, Any]) -> str:
    """Say how a square metre's power differs for old and new systems, or nothing if that is unknown."""
    by_age = found.get("fitted_by_age")
    if not by_age:
        return ""
    return (
        f"A square metre has {by_age['older']:.3f} kWp in {by_age['older_systems']:,} systems from "
        f"before {by_age['newer_from']}, and {by_age['newer']:.3f} "
        f"in {by_age['newer_systems']:,} newer ones"
    )
