// The report's two maps. Neither fetches anything, so the file can be sent on as it is.

// With more outlines than this, a canvas is faster than one element for each.
const MOST_ELEMENTS = 2000;
// With more districts than this, a name shows only under the pointer.
const MOST_NAMES = 25;

function mapIn(id, bounds, options) {
  const container = document.getElementById(id);
  // The wheel scrolls the page, and zooms only with Ctrl held.
  container.addEventListener("wheel", (event) => event.ctrlKey || event.stopImmediatePropagation(), true);
  const map = L.map(container, { attributionControl: false, zoomSnap: 0, zoomAnimation: false, ...options });
  map.fitBounds(bounds);
  return map.setMinZoom(map.getZoom());
}

// Leaflet would take a string for HTML.
function asText(lines) {
  const element = document.createElement("div");
  element.innerText = lines.join("\n");
  return element;
}

// Each shape is its area, its score, and then its corners as x, y, x, y in the picture's pixels.
function drawArrays(picture, width, height, shapes) {
  const bounds = [[-height, 0], [0, width]];
  const map = mapIn("arrays", bounds, { crs: L.CRS.Simple, minZoom: -9, maxZoom: 7, preferCanvas: shapes.length > MOST_ELEMENTS });
  L.imageOverlay(picture, bounds, { alt: "The imagery", pane: "tilePane" }).addTo(map);
  for (const [area, score, ...corners] of shapes) {
    const ring = corners.flatMap((x, index) => (index % 2 ? [] : [[-corners[index + 1], x]]));
    const words = `${area.toLocaleString("en")} m², ${score === null ? "drawn" : `score ${score}`}`;
    L.polygon(ring, { color: "#ffe600", weight: 2, fillOpacity: 0.25, smoothFactor: 0, noClip: true }).bindTooltip(words).addTo(map);
  }
}

function drawDistricts(districts) {
  const layers = districts.map(({ geometry, colour }) => {
    const style = { color: "#4a5665", weight: colour ? 1 : 2.5, fill: Boolean(colour), fillColor: colour, fillOpacity: 1 };
    return L.GeoJSON.geometryToLayer(geometry, { ...style, interactive: Boolean(colour) });
  });
  const map = mapIn("districts", L.featureGroup(layers).getBounds(), { maxZoom: 20 });
  L.control.scale({ imperial: false }).addTo(map);
  districts.forEach(({ name, words, colour }, index) => {
    const layer = layers[index].bindTooltip(asText([name, ...words]), { sticky: true }).addTo(map);
    if (!colour || districts.length > MOST_NAMES) return;
    L.tooltip({ permanent: true, direction: "center", className: "name" }).setLatLng(layer.getCenter()).setContent(asText([name])).addTo(map);
  });
  layers.filter((layer) => !layer.options.fill).forEach((layer) => layer.bringToFront());
}
