"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);

for (const link of document.querySelectorAll("a[data-picture]")) {
  link.href = byId(link.dataset.picture).src;
}

function columns(text, Kind, unit) {
  const values = Array.from(new Kind(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer), (v) => v * unit);
  const count = values.length / 3;
  return [0, 1, 2].map((k) => values.slice(k * count, (k + 1) * count));
}

function traces(scene, panel, step, frame) {
  const meshes = panel.surfaces.flatMap((surface) => {
    const [corners, faces] = surface.meshes[Math.min(surface.moves ? frame : step, surface.meshes.length - 1)];
    const [[x, y, z], [i, j, k]] = [columns(corners, Int16Array, scene.unit), columns(faces, Uint16Array, 1)];
    const lighting = { ambient: 0.25, diffuse: 0.75, specular: 0.05, fresnel: 0.1 };
    const lightposition = { x: -1, y: 1, z: -1 }; // from the viewer; a dark side would look like asymmetry
    const look = { color: surface.colour, opacity: surface.opacity, lighting, lightposition, hoverinfo: "skip" };
    return x.length ? [{ type: "mesh3d", x, y, z, i, j, k, ...look }] : [];
  });
  const axes = scene.axes.map(({ end, colour }) => {
    const [x, y, z] = end.map((value) => [-value, value]);
    return { type: "scatter3d", mode: "lines", x, y, z, line: { color: colour, width: 3 }, hoverinfo: "skip" };
  });
  const [x, y, z] = scene.directions;
  const dots = { type: "scatter3d", mode: "markers", x, y, z, marker: { size: 2, color: "#1f77e0" }, hoverinfo: "skip" };
  return [...meshes, ...axes, ...(x.length ? [dots] : [])];
}

function playOn(path, draw) {
  let [timer, direction] = [null, 1];
  const advance = () => {
    if (+path.value === (direction > 0 ? +path.max : 0)) direction = -direction;
    path.value = +path.value + direction;
    draw();
  };
  path.addEventListener("input", draw);
  byId("play").addEventListener("click", () => {
    timer = timer === null ? setInterval(advance, 200) : (clearInterval(timer), null);
    byId("play").textContent = timer === null ? "Play" : "Pause";
  });
}

function showScene(scene) {
  const axis = { visible: false, range: [-scene.reach, scene.reach] };
  const [x, y, z] = scene.towards.map((value) => 1.15 * value);
  let camera = { eye: { x, y, z }, up: { x: 0, y: 0, z: 1 } };
  const layout = (panel) => ({
    margin: { l: 0, r: 0, b: 0, t: 0 },
    showlegend: false,
    annotations: panel.title ? [{ text: panel.title, x: 0.5, y: 1, showarrow: false, bgcolor: "#fff", font: { size: 16 } }] : [],
    scene: { xaxis: { ...axis }, yaxis: { ...axis }, zaxis: { ...axis }, aspectmode: "cube", dragmode: "orbit", camera },
  });
  const [slider, settings] = [byId("contour"), { displayModeBar: false, responsive: true, scrollZoom: true }];
  const path = byId("frame");
  const views = scene.panels.map(() => byId("turnable").appendChild(document.createElement("div")));
  const draw = () =>
    Promise.all(
      views.map((view, n) =>
        Plotly.react(view, traces(scene, scene.panels[n], +slider.value, +(path?.value ?? 0)), layout(scene.panels[n]), settings),
      ),
    );
  byId("turnable").hidden = byId("controls").hidden = false;
  byId("still").hidden = true;
  slider.addEventListener("input", draw);
  if (path) playOn(path, draw);
  byId("save-view").addEventListener("click", () =>
    views.forEach((view, n) => Plotly.downloadImage(view, { format: "png", scale: 2, filename: `view${n + 1}` })),
  );
  let following = false; // A panel that follows also reports a change, and must not lead in its turn.
  return draw().then(() => {
    for (const view of views) {
      view.on("plotly_relayout", (change) => {
        if (change["scene.camera"] && !following) {
          camera = change["scene.camera"];
          following = true;
          const others = views.filter((own) => own !== view);
          Promise.all(others.map((own) => Plotly.relayout(own, "scene.camera", camera))).then(() => (following = false));
        }
      });
    }
  });
}

function showClasses(pages) {
  const [choice, cells] = [byId("page"), byId("cells")];
  const add = (parent, name) => Object.assign(parent.appendChild(document.createElement("div")), { className: name });
  const show = (number) => {
    choice.value = number = Math.min(Math.max(Math.round(number) || 1, 1), pages.length);
    byId("sheet").src = pages[number - 1].picture;
    cells.replaceChildren();
    for (const [label, size, boxes] of pages[number - 1].classes) {
      const cell = add(cells, "cell");
      add(cell, "label").textContent = `${label} (${size})`;
      for (const [x, y, width, isEvidence] of boxes) {
        const [left, top] = [50 + 50 * (x - width / 2), 100 * (y - width / 2)];
        const place = { left: `${left}%`, top: `${top}%`, width: `${50 * width}%`, height: `${100 * width}%` };
        Object.assign(add(cell, isEvidence ? "evidence" : "known").style, place);
      }
    }
  };
  byId("previous").addEventListener("click", () => show(+choice.value - 1));
  byId("next").addEventListener("click", () => show(+choice.value + 1));
  choice.addEventListener("change", () => show(+choice.value));
  show(1);
}

if (data.pages.length) showClasses(data.pages);
if (data.scene && document.createElement("canvas").getContext("webgl")) {
  showScene(data.scene).then(() => (document.body.dataset.scene = "drawn"));
} else {
  document.body.dataset.scene = "still";
}
