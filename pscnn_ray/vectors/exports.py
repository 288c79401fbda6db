"""This file knows the public registers' exports. Add a row to `EXPORTS` for another."""

from typing import NamedTuple


class Export(NamedTuple):
    """The layout of one register. A column that a user has renamed or removed is done without."""

    name: str
    # Any one of these columns tells that a file is this export.
    known_by: tuple[str, ...]
    position: tuple[str, str]
    # The position is in this system, or in degrees if that is `None`.
    crs: str | None
    # This column has the modules' peak power, not the inverters'.
    power: str
    unit: str
    # This column says when a system first ran.
    date: str
    # This is a column, and then the values in it that mean photovoltaics.
    solar: tuple[str, ...] = ()
    # This is a column, and then the values in it that mean that a system is in operation.
    running: tuple[str, ...] = ()
    # This is the order of dates with slashes, where the publisher has only one.
    day_first: bool | None = None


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
