// Draws Check and Map: the imagery, the outlines on it, the square to check, and the outline being drawn.
import { boundsAround, clickGround, groundActions, select, setCorners } from "./ground.js";
import { run } from "./server.js";
import { boundsOf, isOnMap, onChange, state, update } from "./store.js";

// Further out, arrays are specks, and nobody can aim at one.
const NEAR_FROM_ZOOM = 17.5;
const [CLOSEST_FIT, CLOSEST] = [21.5, 23];
const HANDLE_PIXELS = matchMedia("(pointer: coarse)").matches ? 44 : 22;
const DOT_PIXELS = 6; // The radius of a corner as it is drawn.
const container = document.getElementById("map");
const toLeaflet = ([lng, lat]) => [lat, lng];
const isNear = () => map.getZoom() >= NEAR_FROM_ZOOM;
const drawn = {}; // What each layer was last drawn from.
let map, tiles, layers;

function create() {
  const still = { zoomAnimation: false, fadeAnimation: false, inertia: false };
  map = L.map(container, { ...still, zoomSnap: 0.25, maxZoom: CLOSEST, doubleClickZoom: false, keyboard: false, attributionControl: false });
  layers = { square: L.layerGroup().addTo(map), shapes: L.layerGroup().addTo(map), draft: L.layerGroup().addTo(map) };
  L.control.scale({ imperial: false, maxWidth: 160 }).addTo(map);
  map.on("click", ({ latlng, originalEvent }) => {
    if (originalEvent.detail > 1 && !state.draft?.adding) return;
    const corners = state.draft?.adding ? state.draft.polygons[0][0] : [];
    const hit = corners.findIndex((own) => map.project(toLeaflet(own)).distanceTo(map.project(latlng)) < DOT_PIXELS);
    if (hit < 0) clickGround(latlng, isNear());
    else if (hit === 0 && corners.length > 2) groundActions.keepDraft();
  });
  map.on("moveend", () => queueMicrotask(() => {
    if (!isOnMap()) return;
    const view = map.getBounds();
    update({ place: [view.getWest(), view.getSouth(), view.getEast(), view.getNorth()] });
    run();
  }));
  new ResizeObserver(() => isOnMap() && map.invalidateSize({ animate: false })).observe(container);
}

function paintWorld() {
  const limits = boundsOf(state.world.limits);
  tiles?.off().remove();
  map.setMinZoom(0);
  tiles = L.tileLayer(`tiles/${state.world.number}/{z}/{x}/{y}`, { maxZoom: CLOSEST, bounds: limits });
  tiles.on("loading load", () => queueMicrotask(() => update({ loading: tiles.isLoading() })));
}

function goTo(bounds, padding) {
  const limits = boundsOf(state.world.limits);
  map.invalidateSize({ animate: false });
  map.fitBounds(boundsOf(bounds), { animate: false, padding: [padding, padding], maxZoom: padding ? CLOSEST_FIT : CLOSEST });
  map.setMinZoom(Math.min(map.getZoom(), map.getBoundsZoom(limits) - 1));
  tiles.addTo(map);
}

function paintSquare(square) {
  if (!square) return;
  const { type, coordinates } = square.geometry;
  const rings = (type === "Polygon" ? coordinates : coordinates.flat()).map((ring) => ring.map(toLeaflet));
  const around = boundsOf(square.focus.bounds).pad(50);
  const corners = [around.getSouthWest(), around.getNorthWest(), around.getNorthEast(), around.getSouthEast()];
  layers.square.addLayer(L.polygon([corners, ...rings], { className: "square", interactive: false }));
}

function paintSite({ geometry }) {
  layers.square.addLayer(L.GeoJSON.geometryToLayer(geometry, { className: "site", interactive: false }));
}

function paintShapes() {
  for (const shape of [...state.shapes].reverse()) { // So the counted ones lie on top.
    if (shape.id === state.draft?.replaces) continue;
    const kinds = [shape.counted ? "counted" : "uncounted", shape.answer, shape.id === state.selected?.id ? "selected" : ""];
    const style = { className: `shape ${kinds.join(" ")}`, bubblingMouseEvents: false };
    let layer = L.GeoJSON.geometryToLayer(shape.geometry, style);
    if (layer.getLatLng || !isNear()) {
      layer = L.circleMarker(layer.getLatLng?.() ?? layer.getBounds().getCenter(), { ...style, radius: shape.counted || isNear() ? 7 : 3 });
    }
    layer.on("click", () => {
      select(shape);
      if (!isNear()) update({ target: boundsAround(shape.geometry) });
    });
    layers.shapes.addLayer(layer);
    layer.getElement().dataset.id = shape.id;
  }
}

function paintDraft(draft) {
  if (!draft) return;
  const polygons = structuredClone(draft.polygons);
  const latLngs = () => polygons.map((rings) => rings.map((ring) => ring.map(toLeaflet)));
  const outline = L.polygon(latLngs(), { className: "draft", interactive: false }).addTo(layers.draft);

  function handle(position, className, move) {
    const icon = L.divIcon({ className, iconSize: [HANDLE_PIXELS, HANDLE_PIXELS] });
    const marker = L.marker(toLeaflet(position), { icon, draggable: true, keyboard: false }).addTo(layers.draft);
    marker.on("drag", ({ latlng }) => {
      move([latlng.lng, latlng.lat]);
      outline.setLatLngs(latLngs());
    });
    return marker.on("dragend", () => setCorners(polygons));
  }

  for (const ring of polygons.flat()) {
    ring.forEach((corner, index) => {
      handle(corner, "corner", (position) => (ring[index] = position));
      // Dragging the middle of a long edge adds a corner there.
      const next = ring[(index + 1) % ring.length];
      const length = map.project(toLeaflet(corner)).distanceTo(map.project(toLeaflet(next)));
      if (draft.adding || length < 2.5 * HANDLE_PIXELS) return;
      const middle = [(corner[0] + next[0]) / 2, (corner[1] + next[1]) / 2];
      handle(middle, "corner middle", (position) => Object.assign(middle, position))
        .on("dragstart", () => ring.splice(index + 1, 0, middle));
    });
  }
}

function repaint(name, causes, paint) {
  if (drawn[name]?.every((cause, index) => cause === causes[index])) return;
  drawn[name] = causes;
  layers[name]?.clearLayers();
  paint();
}

export function pressOnMap(key) {
  const pan = { ArrowLeft: [-80, 0], ArrowRight: [80, 0], ArrowUp: [0, -80], ArrowDown: [0, 80] }[key];
  const zoom = { "+": 0.5, "-": -0.5 }[key];
  if (pan) map.panBy(pan, { animate: false });
  else if (zoom) map.setZoom(map.getZoom() + zoom);
  else if (key === " ") {
    const { x, y, width, height } = container.getBoundingClientRect();
    const [clientX, clientY] = [x + width / 2, y + height / 2];
    document.elementFromPoint(clientX, clientY).dispatchEvent(new MouseEvent("click", { clientX, clientY, bubbles: true }));
  } else return false;
  container.classList.add("aiming");
  return true;
}

onChange(() => {
  if (!isOnMap() || !state.world) return;
  if (!map) create();
  repaint("world", [state.world.number], paintWorld);
  // Until it has a target, the map is where it was before a reload, or else shows all the imagery.
  repaint("target", [state.target], () => goTo(state.target ?? state.place ?? state.world.limits, state.target ? 24 : 0));
  repaint("square", [state.square?.id, state.site?.id], () => (state.site ? paintSite(state.site) : paintSquare(state.square)));
  repaint("shapes", [JSON.stringify(state.shapes), state.selected?.id, state.draft?.replaces, isNear()], paintShapes);
  repaint("draft", [state.draft, map.getZoom()], () => paintDraft(state.draft));
  container.classList.toggle("drafting", Boolean(state.draft));
  container.classList.toggle("looking-again", Boolean(state.secondLook));
});
