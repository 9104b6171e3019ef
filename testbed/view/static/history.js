// The charts over time.

const LEAST_EXPONENT = -6;
const NMSE_BASES = { truth: "against the truth", sounding: "against the sounding", expected: "as expected, not measured" };
const isCeiling = (method) => /(^|: )perfect($|\+)/.test(method);
const methodName = (method) => (isCeiling(method) ? `${method} (ceiling)` : method);

/** Each curve has a `colour`, may be `dashed`, and takes its `value` from a point of the history. */
function drawOverTime(view, { history, cursor }, curves, { logarithmic = false, range, fromZero = false } = {}) {
  const scale = (value) => (logarithmic ? Math.max(LEAST_EXPONENT, Math.log10(value)) : value);
  const traces = curves.map(({ value }) => history.filter((point) => value(point) != null).map((point) => [point.frame, scale(value(point))]));
  const values = traces.flat().map(([, value]) => value);
  if (!values.length) return view.empty("Nothing measured");
  const frames = history.map((point) => point.frame), first = Math.min(...frames), x = [first, Math.max(first + 1, ...frames)];
  const yTicks = logarithmic
    ? [[LEAST_EXPONENT, "0"], [-4, "10⁻⁴"], [-2, "10⁻²"], [0, "1"]]
    : range ? ticks(...range) : ticks(fromZero ? 0 : Math.min(...values) - 0.5, Math.max(...values) + 0.5, 5, 1);
  const chart = plot(view.box, { x, y: span(yTicks), xTicks: ticks(...x, 6, 1), yTicks, xName: "Frame" });
  for (const point of history) if (point.dropped != null) chart.upright(point.frame, RED, { opacity: 0.5 });
  if (cursor != null) chart.upright(cursor, INK);
  curves.forEach(({ colour, dashed }, index) => {
    chart.line(traces[index], colour, dashed ? { "stroke-dasharray": "3 3", "stroke-width": 1, opacity: 0.7 } : {});
    if (traces[index].length === 1) chart.dots(traces[index], colour, 2.5);
  });
}

const methodsOf = (history) => [...new Set(history.map((point) => point.method))].sort();

/** A panel's drawing of a figure, with one colour for each method. Two fields are the downlink's and the uplink's. */
const byMethod = (fields, options) => (view, scene) => {
  const methods = methodsOf(scene.history), colour = (index) => (methods.length > 1 ? colourOf(index) : INK);
  const notes = fields.length > 1 ? ["solid downlink, dashed uplink"] : scene.history.map((point) => NMSE_BASES[point.nmse_basis]);
  view.legend(...methods.map((method, index) => [methodName(method), "━", colour(index)]), ...[...new Set(notes)].filter(Boolean).map((text) => [text]));
  drawOverTime(view, scene, methods.flatMap((method, index) => fields.map((field, dashed) =>
    ({ colour: colour(index), dashed, value: (point) => (point.method === method ? point[field] : null) }))), options);
};

const bothWays = (figure) => [`downlink_${figure}`, `uplink_${figure}`];
const drawSumRate = byMethod(bothWays("sum_se"), { fromZero: true });
const drawErrorRate = byMethod(bothWays("ber"), { logarithmic: true });
const drawGrantedBits = byMethod(bothWays("granted_bits"), { range: [0, 8] });
const drawNmse = byMethod(["nmse_db"]);

/** Where methods alternate, a line through all their frames would zigzag, so only the first method's are drawn. */
function drawUsersSinr(view, scene) {
  const ways = ["downlink", "uplink"].filter((way) => scene.summary[way].blocks).slice(0, scene.users.length > 1 ? 1 : 2);
  const [method, ...others] = Object.keys(scene.summary.methods);
  view.legend([ways.length > 1 ? "solid downlink, dashed uplink" : ways.join()], ...(others.length ? [[`frames of ${methodName(method)}`]] : []));
  drawOverTime(view, scene, scene.users.flatMap(({ index, colour }) => ways.map((way, dashed) =>
    ({ colour, dashed, value: (point) => (point.method === method ? point[`${way}_users_sinr_db`]?.[index] : null) }))));
}
