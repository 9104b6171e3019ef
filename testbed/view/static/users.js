// Where the users are, their channels and their beams. `users` are those chosen, each with its colour.

const ANGLES = [-90, -45, -30, -15, 0, 15, 30, 45, 90].map((degrees) =>
  [Math.sin((degrees * Math.PI) / 180), minus(degrees) + "°"]);
const DISC = 8;
const overSines = (levels) => levels.map((level, index) => [(2 * index) / (levels.length - 1) - 1, level]);
const modulationName = (name) => name?.toUpperCase().replace(/(\d)QAM/, "$1-QAM");

/** The nearest spot to a pixel at which a disc covers none of those that are `taken`. */
function freeSpot([u, v], taken) {
  for (let step = 0; ; step++) {
    const reach = 2.6 * DISC * Math.ceil(step / 8), angle = (step * Math.PI) / 4;
    const spot = [u + reach * Math.cos(angle), v + reach * Math.sin(angle)];
    if (taken.every(([x, y]) => Math.hypot(x - spot[0], y - spot[1]) >= 2 * DISC)) return spot;
  }
}

function drawFloorPlan(view, { snapshot: { room, array, users: everyone }, users }) {
  const [width, depth] = room.size, twoWay = new Set(array.receive), step = Math.max(width, depth) / 8;
  const chart = plot(view.box, { x: [0, width], y: [0, depth], xTicks: ticks(0, width, 8, step), yTicks: ticks(0, depth, 8, step), square: true });
  chart.line([[0, 0], [width, 0], [width, depth], [0, depth], [0, 0]], INK, { "stroke-width": 2 });
  chart.dots(room.antennas.filter((_, antenna) => !twoWay.has(antenna)), GREY, 2);
  chart.dots(room.antennas.filter((_, antenna) => twoWay.has(antenna)), INK, 2.4);
  room.users.forEach(({ track }, index) => chart.line(track, colourOf(index), { "stroke-dasharray": "3 3", "stroke-width": 1 }));
  const taken = [];
  room.users.forEach(({ at }, index) => {
    const { user, missed } = everyone[index], colour = colourOf(index);
    const [x1, y1] = chart.pixels(at), [cx, cy] = freeSpot([x1, y1], taken);
    taken.push([cx, cy]);
    chart.root.append(svg("g", { opacity: users.some((chosen) => chosen.index === index) ? 1 : 0.35 },
      svg("line", { x1, y1, x2: cx, y2: cy, stroke: colour }),
      svg("circle", { cx, cy, r: DISC, fill: colour, stroke: missed ? RED : "#fff", "stroke-width": missed ? 3 : 1, class: "user" }),
      fill(label(cx, cy + 3.5, user), { style: "fill:#fff;font-weight:600" }, [])));
  });
  view.legend(["array", "●", INK], [room.time == null ? "users at the start" : `users at ${fixed(room.time, " s")}`]);
}

function drawPatterns(view, users, key, floor) {
  const xTicks = ANGLES.filter((_, index) => view.box.clientWidth > 320 || index % 2 === 0);
  const chart = plot(view.box, { x: [-1, 1], y: [floor, 3], xTicks, yTicks: ticks(floor, 0), xName: "Direction" });
  for (const user of users.filter((each) => each[key])) {
    if (users.length === 1) chart.area(overSines(user[key]), user.colour);
    chart.line(overSines(user[key]), user.colour, { "stroke-width": 1.1 });
  }
  return chart;
}

function drawDirections(view, { users }) {
  if (!users.some((user) => user.spectrum)) return view.empty("No channel in this frame");
  view.legend(...(users.some((user) => user.paths) ? [["paths found", "●", INK]] : []));
  const chart = drawPatterns(view, users, "spectrum", users.length > 1 ? -20 : -40);
  for (const user of users) chart.dots(user.paths ?? [], user.colour, 3.5, { stroke: "#fff" });
}

function drawBeams(view, { snapshot, users }) {
  if (!users.some((user) => user.beam)) return view.empty("No beam in this frame");
  view.legend(...(users.length > 1 ? [] : [["towards the other users", "●", RED]]));
  const chart = drawPatterns(view, users, "beam", users.length > 1 ? -20 : -60);
  if (users.length > 1) return;
  const beam = overSines(users[0].beam), others = snapshot.users.filter((other) => other.user !== users[0].user && other.beam);
  chart.dots(others.map((other) => beam[other.spectrum.indexOf(0)]).filter(Boolean), RED, 3, { stroke: "#fff" });
}

/** One user's estimate is drawn antenna by antenna. Several are drawn against their references, on a diagonal. */
function drawEstimate(view, { users }) {
  const known = users.filter((user) => user.channel), compared = known.filter((user) => user.reference);
  if (!known.length) return view.empty("No channel in this frame");
  const reach = Math.ceil(Math.max(1, ...known.map((user) => Math.max(...[...user.channel, ...(user.reference ?? [])].map(Math.abs)))));
  const yTicks = ticks(-reach, reach), y = span(yTicks);
  if (users.length > 1 && compared.length) {
    view.legend(["a dot for each antenna; exact on the line"]);
    const chart = plot(view.box, { x: y, y, xTicks: yTicks, yTicks, xName: `The ${compared[0].reference_name} channel` });
    chart.line(y.map((end) => [end, end]), GREY);
    for (const user of compared) chart.cloud(user.reference.map((value, antenna) => [value, user.channel[antenna]]), user.colour, 4);
    return;
  }
  view.legend(["estimated", "━", INK], ...compared.map((user) => [user.reference_name, "●", INK]));
  const last = Math.max(1, known[0].channel.length - 1), byAntenna = (values) => values.map((value, antenna) => [antenna, value]);
  const chart = plot(view.box, { x: [0, last], y, xTicks: ticks(0, last, 7, 1), yTicks, xName: "Antenna" });
  for (const user of known) {
    chart.line(byAntenna(user.channel), user.colour, { "stroke-width": last > 40 ? 1 : 1.6 });
    chart.dots(byAntenna(user.reference ?? []), INK, last > 40 ? 1.6 : 3);
  }
}

/** A square for each user, in as many rows as make the squares largest. */
function drawSymbols(view, { users }) {
  const served = users.filter((user) => user.constellation?.length), CAPTION = 16, GAP = 8, REACH = 1.4;
  if (!served.length) return view.empty("No downlink in this frame");
  const { clientWidth: width, clientHeight: height } = view.box;
  const sideFor = (rows) => Math.min(width / Math.ceil(served.length / rows) - GAP, height / rows - CAPTION);
  const rows = [1, 2, 3, 4].reduce((best, count) => (sideFor(count) > sideFor(best) ? count : best));
  const side = sideFor(rows), columns = Math.ceil(served.length / rows), root = canvas(columns * (side + GAP), height);
  const top = (height - Math.ceil(served.length / columns) * (side + CAPTION)) / 2;
  served.forEach(({ user, colour, constellation, modulation }, index) => {
    const x = (index % columns) * (side + GAP) + GAP / 2, y = top + Math.floor(index / columns) * (side + CAPTION);
    const place = (value) => side * clamp((value + REACH) / (2 * REACH), 0, 1);
    const d = cloudPath(constellation.map(([i, q]) => [x + place(i), y + place(-q)]));
    const size = clamp(side / Math.sqrt(constellation.length) / 2.2, 1, 3), name = modulationName(modulation);
    root.append(svg("rect", { x, y, width: side, height: side, fill: "#f7f9fb" }),
      svg("path", { d, stroke: colour, "stroke-width": size, "stroke-linecap": "round", opacity: 0.75, class: "symbols" }),
      label(x + side / 2, y + side + 12, side > 95 && name ? `User ${user}, ${name}` : `User ${user}`));
  });
  view.legend(["as the users equalised them, over recent frames"]);
  view.box.replaceChildren(root);
}
