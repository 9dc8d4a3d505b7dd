"use strict";
// The 3D view. The page owns the camera and Plotly only draws, so all panels and a saved picture show the same view.
const FIRST_DISTANCE = 1.15, NEAREST = 0.4, FARTHEST = 2.3; // in widths of the scene's cube
const RADIANS_PER_PIXEL = 0.01, KEY_PIXELS = 15, ZOOM_STEP = 1.12;
const RADIUS_IN_HEIGHTS = 0.42; // of the particle on the screen, at a distance of 1
const SCROLL_PAUSE_MS = 400; // a page that is being scrolled carries on past the model

const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const cross = (a, b) => [0, 1, 2].map((k) => a[(k + 1) % 3] * b[(k + 2) % 3] - a[(k + 2) % 3] * b[(k + 1) % 3]);
const unit = (a) => a.map((value) => value / Math.sqrt(dot(a, a)));
const mixed = (a, b, angle) => a.map((value, k) => value * Math.cos(angle) + b[k] * Math.sin(angle));

class Camera {
  constructor(towards) {
    this.first = unit(towards);
    this.reset();
  }

  reset() {
    this.towards = this.first;
    this.up = unit(cross(this.towards, cross([0, 0, 1], this.towards)));
    this.distance = FIRST_DISTANCE;
  }

  turn(rightPixels, downPixels) {
    const sideways = mixed(this.towards, cross(this.up, this.towards), -RADIANS_PER_PIXEL * rightPixels);
    this.towards = mixed(sideways, this.up, RADIANS_PER_PIXEL * downPixels);
    this.up = mixed(this.up, sideways, -RADIANS_PER_PIXEL * downPixels);
  }

  // Returns whether there was room to move.
  zoom(stepsIn) {
    const before = this.distance;
    this.distance = Math.min(Math.max(before / ZOOM_STEP ** stepsIn, NEAREST), FARTHEST);
    return this.distance !== before;
  }

  get layout() {
    const named = ([x, y, z]) => ({ x, y, z });
    return { eye: named(this.towards.map((value) => this.distance * value)), up: named(this.up), center: named([0, 0, 0]) };
  }
}

function columns(text, Kind, scale) {
  const values = Array.from(new Kind(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer), (v) => v * scale);
  const count = values.length / 3;
  return [0, 1, 2].map((k) => values.slice(k * count, (k + 1) * count));
}

function traces(scene, panel, frame) {
  const meshes = panel.surfaces.flatMap((surface) => {
    const [corners, faces] = surface.meshes[Math.min(surface.moves ? frame : scene.step, surface.meshes.length - 1)];
    const [[x, y, z], [i, j, k]] = [columns(corners, Int16Array, scene.unit), columns(faces, Uint16Array, 1)];
    const lighting = { ambient: 0.25, diffuse: 0.75, specular: 0.05, fresnel: 0.1 };
    const lightposition = { x: -1, y: 1, z: -1 }; // from the viewer; a dark side would look like asymmetry
    const look = { name: surface.name, color: surface.colour, opacity: surface.opacity, lighting, lightposition };
    return x.length ? [{ type: "mesh3d", x, y, z, i, j, k, ...look }] : [];
  });
  const axes = scene.axes.map(({ name, end, colour }) => {
    const [x, y, z] = end.map((value) => [-value, value]);
    return { type: "scatter3d", mode: "lines", name, x, y, z, line: { color: colour, width: 3 } };
  });
  const [x, y, z] = scene.directions;
  const dots = { type: "scatter3d", mode: "markers", name: "viewing directions", x, y, z, marker: { size: 2, color: "#1f77e0" } };
  return [...meshes, ...axes, ...(x.length ? [dots] : [])];
}

function layoutOf(scene, panel, camera) {
  const axis = () => ({ visible: false, range: [-scene.reach, scene.reach] });
  return {
    margin: { l: 0, r: 0, b: 0, t: 0 },
    showlegend: false,
    annotations: panel.title ? [{ text: panel.title, x: 0.5, y: 1, showarrow: false, bgcolor: "#fff", font: { size: 16 } }] : [],
    scene: { xaxis: axis(), yaxis: axis(), zaxis: axis(), aspectmode: "cube", dragmode: false, hovermode: false, camera: camera.layout },
  };
}

function steer(frame, camera, moved) {
  let [last, scrolledAt] = [null, -Infinity];
  addEventListener("scroll", () => (scrolledAt = performance.now()));
  frame.addEventListener("pointerdown", (event) => {
    last = event.button === 0 ? event : null;
    frame.setPointerCapture(event.pointerId);
  });
  frame.addEventListener("lostpointercapture", () => (last = null));
  frame.addEventListener("pointermove", (event) => {
    if (!last) return;
    camera.turn(event.clientX - last.clientX, event.clientY - last.clientY);
    last = event;
    moved();
  });
  const isOnModel = (event) =>
    [...frame.children].some((view) => {
      const { x, y, width, height } = view.getBoundingClientRect();
      const fromCentre = Math.hypot(event.clientX - x - width / 2, event.clientY - y - height / 2);
      return fromCentre < (RADIUS_IN_HEIGHTS * height) / Math.max(camera.distance, 1);
    });
  const onWheel = (event) => {
    if (performance.now() - scrolledAt < SCROLL_PAUSE_MS || !isOnModel(event) || !camera.zoom(-Math.sign(event.deltaY))) return;
    event.preventDefault();
    moved();
  };
  frame.addEventListener("wheel", onWheel, { passive: false });
  const keys = {
    ArrowLeft: () => camera.turn(-KEY_PIXELS, 0),
    ArrowRight: () => camera.turn(KEY_PIXELS, 0),
    ArrowUp: () => camera.turn(0, -KEY_PIXELS),
    ArrowDown: () => camera.turn(0, KEY_PIXELS),
    "+": () => camera.zoom(1),
    "=": () => camera.zoom(1),
    "-": () => camera.zoom(-1),
    0: () => camera.reset(),
  };
  frame.addEventListener("keydown", (event) => {
    if (!(event.key in keys) || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    keys[event.key]();
    moved();
  });
}

function playOn(path, button, draw) {
  let [timer, direction] = [null, 1];
  const advance = () => {
    if (+path.value === (direction > 0 ? +path.max : 0)) direction = -direction;
    path.value = +path.value + direction;
    draw();
  };
  path.addEventListener("input", draw);
  button.addEventListener("click", () => {
    timer = timer === null ? setInterval(advance, 200) : (clearInterval(timer), null);
    button.textContent = timer === null ? "Play" : "Pause";
  });
}

function fillKey(key, colours, hidden, draw) {
  key.replaceChildren();
  for (const [name, colour] of colours) {
    const entry = key.appendChild(document.createElement("button"));
    entry.appendChild(document.createElement("i")).style.background = colour;
    entry.append(name);
    entry.title = "Show or hide";
    entry.setAttribute("aria-pressed", !hidden.has(name));
    entry.addEventListener("click", () => {
      if (!hidden.delete(name)) hidden.add(name);
      entry.setAttribute("aria-pressed", !hidden.has(name));
      draw();
    });
  }
}

function showScenes(scenes) {
  const [frame, slider, path, choice] = ["turnable", "contour", "frame", "map"].map((id) => document.getElementById(id));
  const [camera, hidden] = [new Camera(scenes[0].towards), new Set()];
  const settings = { displayModeBar: false, responsive: true, scrollZoom: false };
  const views = scenes[0].panels.map(() => frame.appendChild(document.createElement("div")));
  const current = () => scenes[choice?.selectedIndex ?? 0];
  const draw = () => {
    const scene = current();
    byId("level").textContent = scene.contours[scene.step];
    slider.setAttribute("aria-valuetext", scene.contours[scene.step]);
    const shown = (panel) => traces(scene, panel, +(path?.value ?? 0)).filter((trace) => !hidden.has(trace.name));
    // A panel without any trace would fall back to a flat chart.
    const anchor = () => ({ type: "scatter3d", mode: "markers", x: [0], y: [0], z: [0], opacity: 0 });
    const drawn = scene.panels.map((panel, n) => Plotly.react(views[n], [...shown(panel), anchor()], layoutOf(scene, panel, camera), settings));
    return Promise.all(drawn);
  };
  const choose = () => {
    Object.assign(slider, { max: current().contours.length - 1, value: current().step });
    slider.parentElement.hidden = current().contours.length < 2;
    byId("view-caption").textContent = current().caption;
    fillKey(byId("key"), current().key, hidden, draw);
    return draw();
  };
  const moved = () => views.forEach((view) => Plotly.relayout(view, "scene.camera", camera.layout));
  byId("view").classList.add("live");
  slider.addEventListener("input", () => ((current().step = +slider.value), draw()));
  choice?.addEventListener("change", choose);
  byId("reset-view").addEventListener("click", () => (camera.reset(), moved()));
  byId("save-view").addEventListener("click", () =>
    views.forEach((view, n) => Plotly.downloadImage(view, { format: "png", scale: 2, filename: `view${n + 1}` })),
  );
  if (path) playOn(path, byId("play"), draw);
  return choose().then(() => steer(frame, camera, moved));
}
