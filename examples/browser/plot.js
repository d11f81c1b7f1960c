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

/**
 * `start` is the index of each trace's first value. `report` gets what the viewer must add in words,
 * each time that the values in view change.
 */
export function drawPlot(traces, start, axisLabel, report) {
  // The part of each trace that is in view, and the scale of its values.
  let first, end, offset, unit;
  const height = (value) =>
    isFinite(value) ? Number(offset ? value - offset : value) / unit : null;
  const tick = (at) => {
    const value = Number((at * unit).toPrecision(13));
    return Math.abs(value) < 1e13 ? String(value) : value.toExponential();
  };
  const yAxis = {
    label: () => (offset ? `value less ${offset}` : "value"),
    values: (_, ticks) => ticks.map(tick),
    size: (_, labels) => 24 + DIGIT_WIDTH * Math.max(0, ...(labels ?? []).map((t) => t.length)),
  };
  const wholeTicks = (_, ticks) => ticks.map((at) => (Number.isInteger(at) ? String(at) : ""));
  const lines = traces.map(({ label, values }, number) => ({
    label,
    stroke: COLOURS[number],
    points: { filter: pointsToMark },
    value: (_plot, _height, _line, at) => (at === null ? "--" : exactly(values, first + at)),
  }));
  // uPlot's own zoom would keep the scale of values that are no longer in view.
  const zoom = ({ select: { left, width } }) => {
    const [from, to] = [left, left + width].map((at) => first + plot.posToIdx(at));
    plot.setSelect({ width: 0, height: 0 }, false);
    if (from < to) showPart(from, to + 1);
  };
  const options = {
    width: box.clientWidth,
    height: HEIGHT,
    scales: { x: { time: false, range: indexRange }, y: { range: valueRange } },
    axes: [{ label: axisLabel, space: 90, incrs: WHOLE_STEPS, values: wholeTicks }, yAxis],
    series: [{ label: "index" }, ...lines],
    cursor: { drag: { setScale: false } },
    hooks: { setSelect: [zoom], setSeries: [() => showPart(first, end)] },
  };
  const showAll = () => showPart(0, traces[0].values.length);
  plot = new uPlot(options, [[], ...traces.map(() => [])], box);
  plot.over.ondblclick = showAll;
  showAll();

  function showPart(from, to) {
    [first, end] = [from, to];
    const parts = traces.map(({ values }) => [...values.slice(first, end)]);
    // A click on the legend hides a trace.
    const shown = parts.filter((_, number) => plot.series[number + 1].show).flat();
    const finite = shown.filter(isFinite);
    ({ offset, unit } = scaleOf(finite));
    const indices = parts[0].map((_, at) => start + first + at);
    plot.setData([indices, ...parts.map((part) => part.map(height))]);

    const notes = offset ? [`The axis shows each value less ${offset}`] : [];
    const missing = shown.length - finite.length;
    report(missing ? [...notes, `Not drawn: ${missing} NaN or infinite`] : notes);
  }
}
