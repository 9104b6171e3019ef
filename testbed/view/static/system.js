// The array, the frame, the host and the controller.

const SLOT_COLOURS = { B: "#5d6b7e", P: COLOURS[4], U: GREEN, D: BLUE, C: COLOURS[3], R: COLOURS[6], L: ORANGE };
const TONES = { up: "good", running: "good", down: "bad", failed: "bad", starting: "warn", paused: "warn" };
const queuePlace = (job) => ({ running: 0, paused: 1, queued: 2 })[job.state] ?? 3;
const pill = (text, tone = TONES[text]) => html("span", { class: `pill ${tone ?? ""}` }, text);

function drawArray(view, { snapshot: { array, chains } }) {
  const count = array.columns * array.rows, left = 168, width = view.box.clientWidth;
  const pitch = (width - left) / count, chainOf = new Map(array.receive.map((antenna, chain) => [antenna, chain]));
  const received = (values) => (antenna) => values?.[chainOf.get(antenna)];
  const clipped = received(chains.clipped);
  const residual = (antenna) =>
    chains.transmit_residual && Math.max(chains.transmit_residual[antenna], received(chains.receive_residual)(antenna) ?? -Infinity);
  const strips = [
    { name: "Transmit", unit: "dBFS", floor: -70, value: (antenna) => chains.transmit_level?.[antenna], colour: () => GREY, none: "not recorded" },
    { name: "Receive", unit: "dBFS", floor: -70, value: received(chains.receive_level), colour: (antenna) => (clipped(antenna) ? RED : BLUE) },
    { name: "Residual", unit: "dB", floor: -60, value: residual, colour: () => ORANGE, none: "no calibration estimate" },
  ];
  const root = canvas(width, view.box.clientHeight, label(0, 12, "Antenna", "start"));
  const antennas = Array.from({ length: count }, (_, antenna) => antenna), centre = (antenna) => left + (antenna + 0.5) * pitch;
  const bar = Math.min(pitch * 0.72, 64), every = array.rows > 1 ? array.columns : 1;
  const numbered = every * 2 ** Math.max(0, Math.ceil(Math.log2(60 / (pitch * every))));
  for (const antenna of antennas) {
    const twoWay = chainOf.has(antenna), r = clamp(pitch * 0.33, 0.6, 6);
    root.append(svg("circle", { cx: centre(antenna), cy: 8, r, fill: twoWay ? BLUE : "#fff", stroke: twoWay ? BLUE : GREY }));
    if (antenna % numbered === 0) root.append(label(centre(antenna), 98, antenna));
  }
  strips.forEach(({ name, unit, floor, value, colour, none }, index) => {
    const base = 40 + 23 * index, known = antennas.filter((antenna) => value(antenna) != null), values = known.map(value);
    const range = known.length ? minus(`${Math.round(Math.min(...values))} to ${Math.round(Math.max(...values))} ${unit}`) : "";
    root.append(label(0, base - 6, name, "start"), label(left - 10, base - 6, range, "end"),
      svg("rect", { x: left, y: base - 20, width: width - left, height: 20, fill: "#f5f7fa" }));
    if (!known.length) root.append(label(left + 8, base - 6, none ?? "nothing in this frame", "start"));
    for (const antenna of known) {
      const height = 20 * clamp(1 - value(antenna) / floor, 0.05, 1);
      const clipping = clipped(antenna) ? `, ${(100 * clipped(antenna)).toPrecision(2)}% of received samples clipped` : "";
      root.append(svg("rect", { x: centre(antenna) - bar / 2, y: base - height, width: bar, height, fill: colour(antenna) },
        svg("title", {}, `Antenna ${antenna}: ${fixed(value(antenna))} ${unit}${clipping}`)));
    }
  });
  view.legend([`${chainOf.size} two-way`, "●", BLUE], [`${count - chainOf.size} transmit only`, "○", GREY],
    [`${chains.clipped?.filter(Boolean).length ?? 0} clipping`, "■", RED]);
  view.box.replaceChildren(root);
}

function drawSchedule(view, { snapshot }) {
  const { letters, names, bursts, sample_rate } = snapshot.schedule;
  const longest = Math.max(...bursts.map((burst) => burst.samples));
  view.legend([letters], ["↓ downlink"], ["↑ uplink"]);
  view.rows(bursts.map((burst) => row("burst",
    html("span", { title: burst.direction }, burst.direction === "uplink" ? "↑" : "↓"),
    html("span", { class: "track" }, burst.slots.map(([letter, samples]) => html("b", {
      title: letter === "B" ? burst.what : names[letter],
      style: `width:${(100 * samples) / longest}%;background:${SLOT_COLOURS[letter] ?? GREY}`,
    }, letter))),
    html("small", {}, `${burst.times > 1 ? `${burst.times} × ` : ""}${Math.round((1e6 * burst.samples) / sample_rate)} µs`))));
}

function drawStages(view, { summary, snapshot }) {
  const stages = summary?.stage_ms ?? snapshot.stage_ms;
  const longest = Math.max(...Object.values(stages)), total = Object.values(stages).reduce((sum, ms) => sum + ms, 0);
  view.legend([`${fixed(total)} ms a frame`]);
  view.rows(Object.entries(stages).sort((a, b) => b[1] - a[1]).map(([stage, ms]) => row("stage",
    html("span", {}, stage), html("span", { class: "track" }, html("b", { style: `width:${(100 * ms) / longest}%` })),
    html("small", {}, fixed(ms)))), "No frame completed");
}

function drawFaults(view, { summary }) {
  view.rows([
    ...Object.entries(summary.frames.drop_reasons).map(([reason, count]) => row("", html("span", {}, reason), pill(`${count} dropped`, "bad"))),
    ...summary.warnings.map(({ text, frames }) => row("", html("span", {}, text), pill(`in ${counted(frames, "frame")}`, "warn"))),
  ], "None");
}

function drawNodes(view, { nodes }) {
  view.rows(nodes.map(({ name, state, note }) => row("", html("span", {}, name, " ", html("small", {}, note)), pill(state))), "None");
}

function drawJobs(view, { jobs }) {
  view.rows(jobs.toSorted((a, b) => queuePlace(a) - queuePlace(b)).map(({ name, state, done, total }) =>
    row("", html("span", {}, name, " ", html("small", {}, total ? `${done}/${total}` : done)), pill(state))), "Empty");
}
