// The map view: the imagery, every candidate on it, and marks for missed arrays.
import { markMissed, removeMark, taken } from "./answers.js";
import { lookCloser } from "./cards.js";
import { ask } from "./server.js";

const [KEPT, REJECTED, MISSED] = ["#ffd60a", "#56b4ff", "#ffffff"];
const OUTLINES_FROM_ZOOM = 18;
let map, shapes, note;

export function show([west, south, east, north]) {
  if (!map) {
    const bounds = L.latLngBounds([south, west], [north, east]);
    map = L.map("map", { maxZoom: 23, attributionControl: false, maxBounds: bounds.pad(1), zoomAnimation: false });
    map.fitBounds(bounds).setMinZoom(map.getZoom() - 1);
    L.tileLayer("tiles/{z}/{x}/{y}", { maxZoom: 23, bounds }).addTo(map);
    L.control.scale({ imperial: false, maxWidth: 160 }).addTo(map);
    const legend = L.control({ position: "topright" });
    legend.onAdd = () => document.getElementById("legend").content.firstElementChild.cloneNode(true);
    note = legend.addTo(map).getContainer().appendChild(document.createElement("small"));
    shapes = L.layerGroup().addTo(map);
    map.on("moveend", refresh).on("click", (event) => offerMark(event.latlng));
  }
  map.invalidateSize().getContainer().focus();
  return refresh();
}

export async function refresh() {
  const view = map.getBounds();
  const sides = { west: view.getWest(), south: view.getSouth(), east: view.getEast(), north: view.getNorth() };
  const found = await ask(`shapes?${new URLSearchParams(sides)}`);
  if (!found) return;
  note.textContent = found.left_out ? `Zoom in for ${found.left_out.toLocaleString("en")} more` : "";
  shapes.clearLayers();
  for (const feature of found.features.reverse()) shapes.addLayer(layerOf(feature)); // The kept on top.
}

function layerOf(feature) {
  const { id, kept, answer, own } = feature.properties;
  const color = answer === "missed" ? MISSED : kept ? KEPT : REJECTED;
  const style = { color, weight: 2, dashArray: kept ? null : "4 4", fillOpacity: answer ? 0.3 : 0, bubblingMouseEvents: false };
  const shape = L.GeoJSON.geometryToLayer(feature, style);
  const isSpeck = answer === "missed" || map.getZoom() < OUTLINES_FROM_ZOOM;
  const centre = shape.getLatLng?.() ?? shape.getBounds().getCenter();
  const layer = isSpeck ? L.circleMarker(centre, { ...style, dashArray: null, ...(kept ? { radius: 6 } : { radius: 2, weight: 1 }) }) : shape;
  if (!own) taken.set(id, answer);
  return layer.on("click", async () => {
    if (own) return offer(centre, "Remove my mark", () => removeMark(id));
    const candidate = await ask(`cards/${id}`);
    if (candidate) lookCloser({ ...candidate, kept });
  });
}

function offer(place, text, action) {
  const button = Object.assign(document.createElement("button"), { textContent: text, className: "main" });
  button.onclick = () => {
    map.closePopup().getContainer().focus();
    action();
  };
  L.popup().setLatLng(place).setContent(button).openOn(map);
  button.focus();
}

function offerMark(place) {
  if (map.getZoom() < OUTLINES_FROM_ZOOM) map.setView(place, OUTLINES_FROM_ZOOM + 1); // Too far out to aim.
  else offer(place, "Mark a missed array here", () => markMissed(place));
}

export function clickMiddle() {
  const { x, y, width, height } = map.getContainer().getBoundingClientRect();
  const [clientX, clientY] = [x + width / 2, y + height / 2];
  document.elementFromPoint(clientX, clientY).dispatchEvent(new MouseEvent("click", { clientX, clientY, bubbles: true }));
}
