"""`pscnn totals` says these lines in the terminal after each of its steps."""

from typing import Any

from pscnn_ray.errors import counted
from pscnn_ray.report.facts import signed
from pscnn_ray.report.quote import amount
from pscnn_ray.report.register import how_it_was_read, power_by_age, share_found


def lines_on(step: str, found: dict[str, Any], folder: str) -> list[str]:
    """Return the lines for one step, such as "districts", given that step's figures."""
    if step == "districts":
        rest = found["in_no_district"]
        in_none = f"{signed(rest['change_kwp'])} kWp" if "change_kwp" in rest else amount(rest)
        return [
            f"{counted(found['districts'], 'district')} in {folder}/districts.csv. In none: {in_none}"
        ]
    if step == "buildings":
        return [
            f"{counted(found['with_panels'], 'building')} with panels in {folder}/buildings.csv. "
            f"In on_no_building.csv: {amount(found['on_no_building'])}"
        ]
    if step == "worklist":
        counts = ", ".join(f"{sums['places']:,} {finding}" for finding, sums in found.items())
        confirmed = sum(sums["confirmed"] for sums in found.values())
        return [f"In {folder}/worklist.csv: {counts}. Confirmed in the review's Worklist: {confirmed:,}"]
    fitted = found["fitted_kwp_per_m2"]
    lines = [
        *how_it_was_read(found),
        f"{share_found(found)}; the rest are in {folder}/unfound.csv",
        f"In unregistered.csv: {amount(found['unregistered'])}",
        f"The register fits --kwp-per-m2 {fitted:.3f}" if fitted else "",
        power_by_age(found),
    ]
    return list(filter(None, lines))
