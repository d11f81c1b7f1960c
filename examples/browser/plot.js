// Draws traces, with ticks and a readout that are true for numbers of any size.

import uPlot from "./node_modules/uplot/dist/uPlot.esm.js";

const COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7"];
const HEIGHT = 330;
const DIGIT_WIDTH = 8;
const WHOLE_STEPS = [1, 10, 100, 1000, 10_000].flatMap((power) => [power, 2 * power, 5 * power]);
const box = document.getElementById("plot");
const isFinite = (value) => Number.isFinite(Number(value));
let plot;

new ResizeObserver(() => plot?.setSize({ width: box.clientWidth, height: HEIGHT })).observe(box);

export function clearPlot() {
  plot?.destroy();
  plot = undefined;
}

/** A stored value, in the fewest digits that name it exactly. */
function exactly(values, at) {
  const value = values[at];
  for (let digits = 1; values instanceof Float32Array && digits <= 9; digits++) {
    const short = Number(value.toPrecision(digits));
    if (Math.fround(short) === value) return String(short);
  }
  return String(value);
}

/** uPlot draws ticks only for moderate numbers, so it gets each value less `offset`, in `unit`s. */
function scaleOf(finite) {
  const low = finite.reduce((a, b) => (b < a ? b : a), finite[0] ?? 0);
  const high = finite.reduce((a, b) => (b > a ? b : a), low);
  const size = Math.max(Math.abs(Number(low)), Math.abs(Number(high)));
  const span = Number(high - low);
  // Past this, the ticks would all begin with the same many digits.
  const offset = size > 1e9 * (span || 1) ? low : undefined;
  const exponent = Math.floor(Math.log10(span || (offset ? 1 : size) || 1));
  return { offset, unit: 10 ** Math.min(Math.max(exponent, -300), 300) };
}

/** uPlot would invent a wide range around a single index. */
const indexRange = ({ data: [indices] }, low, high) =>
  indices.length > 1 ? [low, high] : [indices[0] - 0.5, indices[0] + 0.5];

/** `low` and `high` are those of the values in view, so the axis follows a zoom. */
function valueRange(_, low, high) {
  const margin = 0.05 * (high - low) || 0.2;
  return [low - margin, high + margin];
}

/** A value between two gaps belongs to no line, so it always gets a mark. `null` marks every value. */
function pointsToMark({ data }, line, marksAll) {
  const isGap = (at) => (data[line][at] ?? null) === null;
  const alone = (at) => !isGap(at) && isGap(at - 1) && isGap(at + 1);
  return marksAll ? null : [...data[line].keys()].filter(alone);
}

/** Returns what the viewer must add in words. `start` is the index of each trace's first value. */
export function drawPlot(traces, start, axisLabel) {
  const all = traces.flatMap(({ values }) => [...values]);
  const finite = all.filter(isFinite);
  const { offset, unit } = scaleOf(finite);
  const height = (value) =>
    isFinite(value) ? Number(offset ? value - offset : value) / unit : null;
  const tick = (at) => {
    const value = Number((at * unit).toPrecision(13));
    return Math.abs(value) < 1e13 ? String(value) : value.toExponential();
  };
  const yAxis = {
    label: offset ? `value less ${offset}` : "value",
    values: (_, ticks) => ticks.map(tick),
    size: (_, labels) => 24 + DIGIT_WIDTH * Math.max(0, ...(labels ?? []).map((t) => t.length)),
  };
  const wholeTicks = (_, ticks) => ticks.map((at) => (Number.isInteger(at) ? String(at) : ""));
  const lines = traces.map(({ label, values }, number) => ({
    label,
    stroke: COLOURS[number],
    points: { filter: pointsToMark },
    value: (_plot, _height, _line, at) => (at === null ? "--" : exactly(values, at)),
  }));
  const options = {
    width: box.clientWidth,
    height: HEIGHT,
    scales: { x: { time: false, range: indexRange }, y: { range: valueRange } },
    axes: [{ label: axisLabel, space: 90, incrs: WHOLE_STEPS, values: wholeTicks }, yAxis],
    series: [{ label: "index" }, ...lines],
  };
  const indices = Array.from(traces[0].values, (_, at) => start + at);
  const heights = traces.map(({ values }) => Array.from(values, height));
  plot = new uPlot(options, [indices, ...heights], box);

  const notes = offset ? [`The axis shows each value less ${offset}`] : [];
  const missing = all.length - finite.length;
  return missing ? [...notes, `Not drawn: ${missing} NaN or infinite`] : notes;
}
