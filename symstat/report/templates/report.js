"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);

for (const link of document.querySelectorAll("a[data-picture]")) {
  link.href = byId(link.dataset.picture).src;
}

for (const button of document.querySelectorAll("button.copy")) {
  button.addEventListener("click", async () => {
    const commands = button.previousElementSibling;
    getSelection().selectAllChildren(commands);
    const copied = await (navigator.clipboard?.writeText(commands.textContent) ?? Promise.reject()).then(
      () => true,
      () => document.execCommand("copy"), // a page from a plain web server has no clipboard object
    );
    button.textContent = copied ? "Copied" : "Press Ctrl+C";
  });
  button.addEventListener("blur", () => (button.textContent = "Copy"));
}

function showClasses(pages) {
  const [choice, cluster, cells] = [byId("page"), byId("cluster-choice"), byId("cells")];
  const add = (parent, name) => Object.assign(parent.appendChild(document.createElement("div")), { className: name });
  const show = (number) => {
    choice.value = number = Math.min(Math.max(Math.round(number) || 1, 1), pages.length);
    const page = pages[number - 1];
    byId("sheet").src = page.picture;
    byId("previous").disabled = number === 1;
    byId("next").disabled = number === pages.length;
    if (cluster) cluster.value = page.cluster;
    cells.style.gridTemplateRows = `repeat(${page.rows}, 1fr)`;
    cells.replaceChildren();
    if (page.cluster) add(add(cells, "cell"), "title").textContent = `Cluster ${page.cluster}: symmetric view`;
    for (const [label, size, boxes] of page.classes) {
      const cell = add(cells, "cell");
      add(cell, "label").textContent = `${label} (${size})${page.cluster ? `, cluster ${page.cluster}` : ""}`;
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
  cluster?.addEventListener("change", () => show(pages.findIndex((page) => page.cluster === +cluster.value) + 1));
  show(1);
}

if (data.pages.length) showClasses(data.pages);
if (data.scenes.length && document.createElement("canvas").getContext("webgl")) {
  showScenes(data.scenes).then(() => (document.body.dataset.scene = "drawn"));
} else {
  document.body.dataset.scene = "still";
}
