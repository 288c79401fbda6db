const map = document.querySelector(".map svg");
const view = map.viewBox.baseVal;
const whole = { x: view.x, y: view.y, width: view.width, height: view.height };
const pointers = new Map();

const onMap = (event) => new DOMPoint(event.clientX, event.clientY).matrixTransform(map.getScreenCTM().inverse());
const centre = () => ({ x: view.x + view.width / 2, y: view.y + view.height / 2 });
const distance = (a, b) => Math.hypot(a.clientX - b.clientX, a.clientY - b.clientY) || 1;

function zoom(factor, at) {
  const scale = Math.min(Math.max(view.width / factor, 8), 2 * whole.width) / view.width;
  view.x = at.x - (at.x - view.x) * scale;
  view.y = at.y - (at.y - view.y) * scale;
  view.width *= scale;
  view.height *= scale;
}

map.addEventListener("wheel", (event) => {
  if (!event.ctrlKey && !event.metaKey) return; // The plain wheel scrolls the page.
  event.preventDefault();
  zoom(event.deltaY < 0 ? 1.3 : 1 / 1.3, onMap(event));
}, { passive: false });
map.onpointerdown = (event) => {
  map.setPointerCapture(event.pointerId);
  pointers.set(event.pointerId, event);
};
map.onpointerup = map.onpointercancel = (event) => pointers.delete(event.pointerId);
map.onpointermove = (event) => {
  const before = pointers.get(event.pointerId);
  if (!before) return;
  const other = [...pointers.values()].find((pointer) => pointer !== before);
  if (other) {
    zoom(distance(event, other) / distance(before, other), onMap(other));
  } else {
    const [from, to] = [onMap(before), onMap(event)];
    view.x += from.x - to.x;
    view.y += from.y - to.y;
  }
  pointers.set(event.pointerId, event);
};
document.getElementById("in").onclick = () => zoom(2, centre());
document.getElementById("out").onclick = () => zoom(0.5, centre());
document.getElementById("all").onclick = () => Object.assign(view, whole);
