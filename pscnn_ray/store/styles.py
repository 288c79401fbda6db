"""QGIS draws our layers with these styles. Their fills are see-through, so that the imagery shows."""

from collections.abc import Mapping


def _symbol(number: int, colour: str) -> str:
    rgb = ",".join(map(str, bytes.fromhex(colour[1:])))
    options = {"color": f"{rgb},60", "outline_color": f"{rgb},255", "outline_width": "0.5"}
    listed = "".join(f'<Option type="QString" name="{k}" value="{v}"/>' for k, v in options.items())
    layer = f'<layer class="SimpleFill" enabled="1"><Option type="Map">{listed}</Option></layer>'
    return f'<symbol type="fill" name="{number}" alpha="1">{layer}</symbol>'


def _style(renderer: str, content: str) -> str:
    drawn = f"<renderer-v2 {renderer}>{content}</renderer-v2>"
    return f'<qgis version="3.22.0" styleCategories="Symbology">{drawn}</qgis>'


def in_one_colour(colour: str) -> str:
    """Return QML that draws every feature in one colour, such as "#ffe600"."""
    return _style('type="singleSymbol"', f"<symbols>{_symbol(0, colour)}</symbols>")


def by_column(column: str, colours: Mapping[str, str]) -> str:
    """Return QML that colours the features by their value in a column."""
    categories = "".join(
        f'<category value="{value}" label="{value}" symbol="{n}" render="true"/>'
        for n, value in enumerate(colours)
    )
    symbols = "".join(_symbol(n, colour) for n, colour in enumerate(colours.values()))
    return _style(
        f'type="categorizedSymbol" attr="{column}"',
        f"<categories>{categories}</categories><symbols>{symbols}</symbols>",
    )
