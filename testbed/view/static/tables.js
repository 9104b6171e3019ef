// The tiles and the tables.

const WAYS = { downlink: "Downlink", uplink: "Uplink" };
const usedWays = (summary) => Object.keys(WAYS).filter((way) => summary[way].blocks);
const hasHarq = (summary) => Object.values(summary?.code ?? {}).includes("ldpc");
const tableRow = (tag, cells) => html("tr", {}, cells.map((cell) => html(tag, {}, cell)));
const userName = ({ user, colour }) => html("span", { class: "name" }, html("i", { style: `background:${colour}` }), `User ${user}`);
const totalsOf = (summary, user) => summary.users.find((each) => each.user === user);

function drawTiles(box, { summary, snapshot }) {
  const point = snapshot?.point ?? {}, clock = summary?.wall_clock ?? {}, frames = summary?.frames;
  const delivered = (way) => [`${WAYS[way]} delivered`, megabits(clock[`${way}_goodput`]), "Mbit/s",
    `by the clock; ${megabits(summary?.[way].goodput)} of air time`];
  const method = summary && Object.keys(summary.methods).map(methodName).join(", ");
  const tiles = [
    ["Downlink sum rate", fixed(summary?.downlink.sum_se), "bit/s/Hz", method ? `mean so far, with ${method}` : ""],
    delivered("downlink"),
    delivered("uplink"),
    ["Downlink SINR", fixed(point.downlink_sinr_db), "dB", `in this frame; ${fixed(point.downlink_predicted_sinr_db)} predicted`],
    ["Gap", fixed(summary?.gap_ms), "ms", "from pilots to downlink"],
    ["Frames", String(frames?.completed ?? "–"), clock.frame_ms ? `at ${Math.round(clock.frame_ms)} ms each` : "",
      frames ? `${frames.dropped} dropped, ${frames.late ?? 0} late` : ""],
  ];
  box.replaceChildren(...tiles.map(([name, value, unit, note]) =>
    html("div", { class: "card", "data-tile": name }, html("span", {}, name), html("b", {}, value, " ", html("small", {}, unit)), html("small", {}, note))));
}

/** A row for each user, with some columns for each direction. */
const userTable = (ways, headings, users, cells) => html("table", {},
  html("tr", { class: "over" }, html("th"), ways.map((way) => html("th", { colspan: headings(way).length }, WAYS[way]))),
  tableRow("th", ["", ...ways.flatMap(headings)]),
  users.map((user) => tableRow("td", [
    html("span", {}, userName(user), user.missed ? pill("not synchronised", "bad") : null), ...ways.flatMap((way) => cells(user, way))])));

function drawUsers(view, { summary, users }) {
  const ways = usedWays(summary), clock = summary.wall_clock ?? {}, byClock = clock.frame_ms != null;
  const headings = (way) => ["SINR, dB", ...(way === "downlink" ? ["Predicted"] : []), "Modulation, rate", "Mbit/s"];
  const cells = (user, way) => {
    const [modulation, rate] = user[`${way}_scheme`]?.split(" ") ?? [], goodput = totalsOf(summary, user.user)[way].goodput;
    const streams = user[`${way}_streams`];
    const scale = byClock && summary[way].goodput ? clock[`${way}_goodput`] / summary[way].goodput : 1;
    return [fixed(user[`${way}_sinr_db`]), ...(way === "downlink" ? [fixed(user.downlink_predicted_sinr_db)] : []),
      modulation ? `${modulationName(modulation)}, ${rate}${streams > 1 ? `, ${streams} streams` : ""}` : "–", megabits(goodput && goodput * scale)];
  };
  view.legend([`in this frame; Mbit/s ${byClock ? "by the clock" : "of air time"}, so far`]);
  view.rows([userTable(ways, headings, users, cells)]);
}

const LOSSES = { queue_full: "queue full", too_old: "too old", harq: "on the air", undeliverable: "undeliverable" };
const packetWays = (summary) => Object.keys(WAYS).filter((way) => summary?.traffic?.[way].offered_packets);

function drawPackets(view, { summary, users }) {
  const ways = packetWays(summary), headings = ["Offered, Mbit/s", "Delivered", "Delay, ms", "Its 99th percentile", "Packets lost"];
  const cells = ({ offered_rate, delivered_rate, delay_ms, lost }) => [
    megabits(offered_rate), megabits(delivered_rate), fixed(delay_ms.median), fixed(delay_ms.p99),
    Object.entries(lost).filter(([, count]) => count).map(([cause, count]) => `${count} ${LOSSES[cause]}`).join(", ") || "0"];
  view.legend([`all frames so far, ${summary.traffic.clock === "wall" ? "by the clock" : "in air time"}`]);
  view.rows([userTable(ways, () => headings, users, (user, way) => cells(totalsOf(summary.traffic, user.user)[way]))]);
}

function drawHarq(view, { summary }) {
  const lines = usedWays(summary).map((way) => {
    const own = summary[way];
    return tableRow("td", [WAYS[way], percent(own.first_try_block_error_rate), own.tries_per_block?.toFixed(2) ?? "–", percent(own.residual_block_error_rate)]);
  });
  view.legend(["all frames so far"]);
  view.rows(lines.length ? [html("table", {}, tableRow("th", ["", "First tries failed", "Tries a block", "Lost in the end"]), lines)] : [], "No frame completed");
}

function drawFeedback(view, { summary: { feedback } }) {
  view.legend(["the users' reports"]);
  view.rows([html("table", {}, tableRow("th", ["Bits a frame", "Air time charged, ms", "Reports lost"]),
    tableRow("td", [Math.round(feedback.bits_per_frame).toLocaleString("en"), feedback.air_time_ms.toFixed(2), feedback.lost_reports]))]);
}
