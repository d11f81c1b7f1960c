// Lists a file's datasets, and chooses what to plot. Text from the file is only ever set as text.

import { clearPlot, drawPlot } from "./plot.js";

// How many rows are drawn at once, and how many values of each.
const STEPS = { row: 4, start: 20_000 };
// An array with no more columns than this is taken to be time × channel.
const MOST_CHANNELS = 16;
const element = (id) => document.getElementById(id);
let reader;
// What the user last asked for: a dataset, the axis that traces run along, a row and a start.
let view;
const datasetOf = new WeakMap();
// Each ratio that is filled in lays out the whole list again, so only rows in view are measured.
const rowsInView = new Set();
const rowWatcher = new IntersectionObserver(
  (changes) => {
    for (const { target, isIntersecting } of changes) {
      isIntersecting ? rowsInView.add(target) : rowsInView.delete(target);
    }
    if (!reader.isMeasuring) measureRowsInView();
  },
  { root: element("list") },
);

/** Each file has its own, so that nothing is left of the last one. */
class Reader {
  worker = new Worker("reader.js", { type: "module" });
  isReadingTraces = false;
  isMeasuring = false;

  constructor() {
    this.worker.onerror = () => say("summary", "The reader stopped, or could not start.", true);
  }

  ask(action, ...values) {
    return new Promise((resolve, reject) => {
      const { port1, port2 } = new MessageChannel();
      port1.onmessage = ({ data }) => {
        if (this !== reader) return;
        data.error ? reject(data.error) : resolve(data.result);
      };
      this.worker.postMessage({ action, values }, [port2]);
    });
  }
}

function say(id, text, isError = false) {
  element(id).textContent = text;
  element(id).classList.toggle("error", isError);
}

async function open(file) {
  if (!file) return;
  reader?.worker.terminate();
  reader = new Reader();
  rowWatcher.disconnect();
  rowsInView.clear();
  clearPlot();
  element("datasets").replaceChildren();
  element("refusal").hidden = element("list").hidden = element("controls").hidden = true;
  say("summary", `Opening ${file.name}…`);
  say("status", "");
  const refuse = (cause) => say("summary", `${file.name}: ${cause}`, true);
  const datasets = await reader.ask("open", file).catch(refuse);
  if (!datasets) return;

  const rows = datasets.map(addRow);
  element("list").hidden = rows.length === 0;
  say("summary", `${file.name}: ${rows.length} ${rows.length === 1 ? "dataset" : "datasets"}`);
  const plottable = datasets.filter(({ obstacle }) => !obstacle);
  const first = plottable.find(({ isOurs }) => isOurs) ?? plottable[0];
  if (first) rows[datasets.indexOf(first)].querySelector("button").click();
  else say("status", "There is nothing in this file that the viewer can plot.");
}

/** One at a time, so that a plot never waits for more than one. */
async function measureRowsInView() {
  reader.isMeasuring = true;
  // This loop follows the rows that enter and leave the set meanwhile.
  for (const row of rowsInView) {
    const { path, obstacle, format } = datasetOf.get(row);
    const ask = () => reader.ask("ratio", path, !obstacle).catch(() => "unreadable");
    row.lastChild.textContent = format ? await ask() : "";
    rowWatcher.unobserve(row);
    rowsInView.delete(row);
  }
  reader.isMeasuring = false;
}

function addRow(dataset) {
  const { path, shape, type, format, obstacle } = dataset;
  // `insertRow` would count all the earlier rows each time.
  const row = element("datasets").appendChild(document.createElement("tr"));
  datasetOf.set(row, dataset);
  rowWatcher.observe(row);
  const add = (tag, textContent) =>
    row.cells[0].appendChild(Object.assign(document.createElement(tag), { textContent }));
  for (const text of ["", shape.join(" × "), type, format, "…"]) {
    row.insertCell().textContent = text;
  }
  if (obstacle) {
    add("span", path);
    add("small", `Not plotted: ${obstacle}.`);
    return row;
  }
  add("button", path).onclick = () => {
    element("datasets").querySelector("[aria-current]")?.removeAttribute("aria-current");
    row.ariaCurrent = true;
    row.scrollIntoView({ block: "nearest" });
    const hasChannels = shape.length === 2 && shape[1] <= MOST_CHANNELS;
    show({ dataset, axis: hasChannels ? 0 : shape.length - 1, row: 0, start: 0 });
  };
  return row;
}

/** Sets the box and the buttons for "row" or "start", and returns the range that they select. */
function select(name, total) {
  const first = (view[name] = Math.min(Math.max(Math.trunc(view[name]) || 0, 0), total - 1));
  const end = Math.min(first + STEPS[name], total);
  element(name).value = first;
  element(`${name}-last`).textContent = total - 1;
  element(`${name}-controls`).hidden = total <= STEPS[name];
  element(`${name}-back`).disabled = first === 0;
  element(`${name}-on`).disabled = end === total;
  return [first, end];
}

function show(changes) {
  view = { ...view, ...changes };
  const { path, shape } = view.dataset;
  const { axis } = view;
  const rowCount = shape.with(axis, 1).reduce((a, b) => a * b);
  const rows = select("row", rowCount);
  view.request = { path, axis, rows, indices: select("start", shape[axis]) };
  element("row-name").textContent = axis === 0 ? "From column" : "From row";
  element("swap").hidden = shape.length < 2;
  element("controls").hidden = false;
  clearPlot();
  say("status", `Loading ${path}…`);
  if (!reader.isReadingTraces) readAndDraw();
}

/** One read at a time. Whatever was asked for meanwhile is skipped, but for the last. */
async function readAndDraw() {
  const { request, dataset } = view;
  reader.isReadingTraces = true;
  const [outcome] = await Promise.allSettled([reader.ask("traces", request)]);
  reader.isReadingTraces = false;
  if (request !== view.request) return readAndDraw();

  const { path, axis, indices } = request;
  if (outcome.status === "rejected") return say("status", `${path}: ${outcome.reason}`, true);
  const [start, end] = indices;
  const length = dataset.shape[axis];
  const part = end - start < length ? `, indices ${start} to ${end - 1} of ${length}` : "";
  const report = (notes) =>
    say("status", [path + part, dataset.note ?? [], notes].flat().join(". "));
  drawPlot(outcome.value, start, `index along axis ${axis}`, report);
}

function showWhetherListScrolls() {
  const { scrollTop, clientHeight, scrollHeight } = element("list");
  element("more").hidden = scrollHeight <= clientHeight;
  element("more").style.opacity = scrollTop + clientHeight + 1 < scrollHeight ? 1 : 0;
}

element("choose").onclick = () => element("file").click();
element("file").onchange = ({ target }) => {
  open(target.files[0]);
  target.value = ""; // Otherwise choosing the same file again would do nothing.
};
for (const [name, step] of Object.entries(STEPS)) {
  element(`${name}-back`).onclick = () => show({ [name]: view[name] - step });
  element(`${name}-on`).onclick = () => show({ [name]: view[name] + step });
  element(name).onchange = ({ target }) => show({ [name]: target.valueAsNumber });
}
element("swap").onclick = () =>
  show({ axis: (view.axis + 1) % view.dataset.shape.length, row: 0, start: 0 });
element("list").onscroll = showWhetherListScrolls;
new ResizeObserver(showWhetherListScrolls).observe(element("list"));
document.ondragover = (event) => event.preventDefault();
document.ondrop = (event) => {
  event.preventDefault();
  const entry = event.dataTransfer.items[0]?.webkitGetAsEntry();
  if (!entry?.isDirectory) return open(event.dataTransfer.files[0]);
  // The summary goes on naming the file that is still shown.
  say("refusal", `${entry.name}: it is a folder: drop one of its files`, true);
  element("refusal").hidden = false;
};
