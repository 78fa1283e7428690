// Mouse, fingers and keys on a map.

const CLICK_SLACK = 6; // screen pixels that a click may slip by
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const ZOOM_KEYS = { "+": 2, "=": 2, "-": 0.5 };

const spotOf = event => [event.clientX, event.clientY];

// The middle of one or two pointers, and how far apart they are.
function gripOf(pointers) {
  const [first, second = first] = pointers.values();
  const middle = first.map((value, axis) => (value + second[axis]) / 2);
  return { middle, span: Math.hypot(first[0] - second[0], first[1] - second[1]) };
}

function listenToPointers(map, view) {
  const { canvas } = map, pointers = new Map(), grip = () => gripOf(pointers);
  let travelled = 0;
  canvas.addEventListener("pointerdown", event => {
    if (event.button) return;
    canvas.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, spotOf(event));
    travelled = pointers.size > 1 ? Infinity : 0;
  });
  canvas.addEventListener("pointermove", event => {
    if (!pointers.has(event.pointerId)) return;
    const before = grip();
    pointers.set(event.pointerId, spotOf(event));
    const after = grip(), [dx, dy] = after.middle.map((value, axis) => value - before.middle[axis]);
    travelled += Math.hypot(dx, dy);
    // Zoom first, as a whole map has no room to pan.
    if (before.span) view.zoomBy(after.span / before.span, map.pointAt(before.middle));
    view.moveTo(view.x - dx / map.cellSize(), view.y - dy / map.cellSize());
  });
  canvas.addEventListener("pointerup", event => {
    if (pointers.delete(event.pointerId) && travelled < CLICK_SLACK) map.pick(spotOf(event));
  });
  canvas.addEventListener("pointercancel", event => pointers.delete(event.pointerId));
  canvas.addEventListener("dblclick", event => view.zoomBy(2, map.pointAt(spotOf(event))));
}

// Maps fill the page, so a plain wheel has to scroll it.
function listenToWheel(map, view) {
  map.canvas.addEventListener("wheel", event => {
    if (!event.ctrlKey && !event.metaKey) return; // a touchpad's pinch comes as Ctrl and the wheel
    event.preventDefault();
    const distance = event.deltaY * (event.deltaMode ? 30 : 1);
    view.zoomBy(2 ** clamp(-distance / 100, -1, 1), map.pointAt([event.clientX, event.clientY]));
  }, { passive: false });
}

// The keys serve the maps from any of them and from the buttons about them.
function listenToKeys(view) {
  addEventListener("keydown", event => {
    const { target } = event, isNear = target.closest?.(".map, #explorer, #regions button");
    if (!isNear || target.closest("select, [type=number], .zoomable")) return;
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (event.key in ARROWS) {
      const [x, y] = view.centreOfChoice(), [dx, dy] = ARROWS[event.key];
      view.goTo(view.grid.pixelAt(x + dx, y + dy));
    } else if (event.key in ZOOM_KEYS) view.zoomOnChoice(ZOOM_KEYS[event.key]);
    else return;
    event.preventDefault();
  });
}
