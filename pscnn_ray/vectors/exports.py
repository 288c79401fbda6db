"""What is known of the public registers' exports. Add a row to `EXPORTS` for another."""

from typing import NamedTuple


class Export(NamedTuple):
    """The layout of one register. A column that a user has renamed or removed is done without."""

    name: str
    known_by: tuple[str, ...]
    """Any one of these columns tells that a file is this export."""
    position: tuple[str, str]
    crs: str | None
    """The system of the position, or `None` for degrees."""
    power: str
    """The column of the modules' peak power, not the inverters'."""
    unit: str
    date: str
    """The column that says when a system first ran."""
    solar: tuple[str, ...] = ()
    """A column, and then the values in it that mean photovoltaics."""
    running: tuple[str, ...] = ()
    """A column, and then the values in it that mean that a system is in operation."""
    day_first: bool | None = None
    """The order of dates with slashes, where the publisher has only one."""


EXPORTS = (
    # The extended table of generating units at marktstammdatenregister.de.
    Export(
        "Germany's MaStR",
        known_by=("MaStR-Nr. der Einheit", "Bruttoleistung der Einheit"),
        position=("Koordinate: Längengrad (WGS84)", "Koordinate: Breitengrad (WGS84)"),
        crs=None,
        power="Bruttoleistung der Einheit",
        unit="kW",
        date="Inbetriebnahmedatum der Einheit",
        solar=("Energieträger", "Solare Strahlungsenergie"),
        running=("Betriebs-Status", "In Betrieb"),
    ),
    # The fields of the register's full download. open-MaStR may leave its catalogue's numbers in them.
    Export(
        "Germany's MaStR, from open-MaStR",
        known_by=("EinheitMastrNummer", "EinheitBetriebsstatus"),
        position=("Laengengrad", "Breitengrad"),
        crs=None,
        power="Bruttoleistung",
        unit="kW",
        date="Inbetriebnahmedatum",
        solar=("Energietraeger", "Solare Strahlungsenergie", "2495"),
        running=("EinheitBetriebsstatus", "In Betrieb", "35"),
    ),
    # The Federal Office of Energy's electricity production plants. It lists only those in operation.
    Export(
        "the Swiss register",
        known_by=("TotalPower", "InitialPower"),
        position=("_x", "_y"),
        crs="EPSG:2056",
        power="TotalPower",
        unit="kW",
        date="BeginningOfOperation",
        solar=("SubCategory", "subcat_2", "Photovoltaik", "Photovoltaic", "Photovoltaïque"),
    ),
    # The quarterly extract of the Renewable Energy Planning Database.
    Export(
        "Britain's REPD",
        known_by=("Installed Capacity (MWelec)", "Development Status (short)"),
        position=("X-coordinate", "Y-coordinate"),
        crs="EPSG:27700",
        power="Installed Capacity (MWelec)",
        unit="MW",
        date="Operational",
        solar=("Technology Type", "Solar Photovoltaics"),
        running=("Development Status (short)", "Operational"),
        day_first=True,
    ),
    # The United States Large-Scale Solar Photovoltaic Database, as a table or as outlines.
    Export(
        "the USPVDB",
        known_by=("p_cap_dc", "p_cap_ac"),
        position=("xlong", "ylat"),
        crs=None,
        power="p_cap_dc",
        unit="MW",
        date="p_year",
    ),
)
