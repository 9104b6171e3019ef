// A receiver's spectrum and samples, and the users' channels in frequency and in delay.

function drawPowerSpectrum(view, { snapshot, receiver }) {
  if (!receiver?.signal) return view.empty("Nothing was captured in this frame");
  const edge = snapshot.schedule.sample_rate / 2e6, levels = [...receiver.signal, ...(receiver.noise ?? [])];
  const top = Math.max(...levels), yTicks = ticks(Math.max(Math.min(...levels), top - 80) - 1, top + 1, 5, 5);
  const chart = plot(view.box, { x: [-edge, edge], y: span(yTicks), xTicks: ticks(-edge, edge, 8), yTicks, xName: "MHz from the carrier" });
  const curve = (values) => values.map((level, bin) => [(2 * edge * bin) / values.length - edge, level]);
  if (receiver.noise) chart.line(curve(receiver.noise), GREY);
  chart.line(curve(receiver.signal), BLUE);
  view.legend([receiver.name], ["signal", "━", BLUE], ...(receiver.noise ? [["while all are silent", "━", GREY]] : []));
}

function drawSamples(view, { snapshot, receiver }) {
  if (!receiver) return view.empty("Nothing was captured in this frame");
  const micros = (samples) => (1e6 * samples) / snapshot.schedule.sample_rate, length = micros(receiver.length);
  const peak = 1.2 * Math.max(1e-3, ...[receiver.i, receiver.q].flat(2).map(Math.abs));
  const chart = plot(view.box, { x: [0, length], y: [-peak, peak], xTicks: ticks(0, length, 8), yTicks: ticks(-peak, peak, 6), xName: "µs into the burst" });
  const curve = (values) => values.map((value, step) => [(length * step) / values.length, value]);
  for (const [[lower, upper], colour] of [[receiver.i, BLUE], [receiver.q, ORANGE]]) chart.band(curve(upper), curve(lower), colour);
  for (const [letter, start, samples] of receiver.slots.filter(([, , samples]) => samples > receiver.length / 60)) {
    chart.upright(micros(start), GREY);
    chart.text([micros(start + samples / 2), 0.93 * peak], letter, { style: "font-weight:600" });
  }
  view.legend([receiver.name], ["I", "■", BLUE], ["Q", "■", ORANGE], ...(receiver.clipped ? [[`${percent(receiver.clipped)} clipped`, "■", RED]] : []));
}

/** Each user's [x, dB] pairs under one key, down to `depth` dB below the highest. */
function drawCurves(view, users, key, xName, depth) {
  const measured = users.filter((user) => user[key]);
  if (!measured.length) return view.empty("No channel was measured in this frame");
  const levels = measured.flatMap((user) => user[key].map(([, level]) => level)), top = Math.max(...levels);
  const x = [measured[0][key][0][0], measured[0][key].at(-1)[0]], yTicks = ticks(clamp(Math.min(...levels), top - depth, top - 10), top, 4, 2);
  const chart = plot(view.box, { x, y: span(yTicks), xTicks: ticks(...x, 8), yTicks, xName });
  for (const user of measured) chart.line(user[key], user.colour);
}

function drawResponses(view, { snapshot, users }) {
  view.legend([`as measured at antenna ${snapshot.array.receive[0]}${snapshot.user_antennas > 1 ? ", from each user's first" : ""}`]);
  drawCurves(view, users, "response", "MHz from the carrier", 40);
}

function drawDelayProfiles(view, { users }) {
  view.legend(["mean over the antennas"]);
  drawCurves(view, users, "delay_profile", "ns from the strongest path", 40);
}
