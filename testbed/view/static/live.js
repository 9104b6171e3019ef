// Asks for the state, one request at a time: a slow browser only asks less often.

const POLL_MS = 1000, PLAY_MS = 150, TIMEOUT_MS = 5000, STALE_SECONDS = 5;
const byId = (id) => document.getElementById(id);
const slider = byId("slider"), draw = dashboard(byId("panels"));
let shown, shownPosition, answeredAt = 0, playing = false;

function setStatus(text, tone, notice) {
  Object.assign(byId("status"), { textContent: text, className: `pill ${tone}` });
  Object.assign(byId("notice"), { textContent: notice ?? "", hidden: !notice });
  document.body.classList.toggle("stale", tone !== "good");
}

function judge({ length, notice, age, snapshot, jobs }) {
  if (notice) return setStatus("Damaged", "bad", notice);
  if (length) {
    const dropped = snapshot.point.dropped;
    return setStatus("Recording", "good", dropped == null ? null : `This frame was dropped: ${dropped}`);
  }
  const running = jobs.some((job) => job.state === "running");
  if (age == null) return setStatus(running ? "Starting" : "Idle", "warn");
  if (age > STALE_SECONDS) return setStatus(running ? "Stale" : "Idle", "warn", `The data is stale: no frame for ${Math.round(age)} s.`);
  return setStatus("Live", "good");
}

function show(state) {
  const { snapshot, length, title } = (shown = state), array = snapshot?.array;
  byId("player").hidden = !length;
  slider.max = (length ?? 1) - 1;
  byId("title").textContent = title;
  byId("frame").textContent = snapshot ? `Frame ${snapshot.point.frame} · ${methodName(snapshot.point.method)}` : "";
  Object.assign(byId("radios"), { textContent: snapshot?.radios ?? "", hidden: !snapshot?.radios });
  byId("setup").textContent = array
    ? `${array.columns * array.rows} antennas, of which ${array.receive.length} receive; ${counted(snapshot.user_count, "user")}`
      + (snapshot.user_antennas > 1 ? ` of ${snapshot.user_antennas} antennas` : "") : "";
  const warnings = state.summary?.warnings.length ?? 0;
  Object.assign(byId("warnings"), { textContent: counted(warnings, "warning"), hidden: !warnings });
  judge(state);
  drawTiles(byId("tiles"), state);
  draw(state);
}

async function refresh() {
  const position = slider.value;
  let state;
  try {
    state = await (await fetch(`state?position=${position}`, { signal: AbortSignal.timeout(TIMEOUT_MS) })).json();
  } catch {
    shownPosition = null;
    return setStatus("Disconnected", "bad", "The data is stale: the run has ended, or the connection is lost. Trying again.");
  }
  [shownPosition, answeredAt] = [position, Date.now()];
  show(state);
}

function setPlaying(now) {
  playing = now;
  byId("play").textContent = playing ? "Pause" : "Play";
}

async function poll() {
  const recorded = shown?.length && shownPosition != null;
  if (recorded && playing) {
    slider.stepUp();
    setPlaying(slider.value !== slider.max);
  }
  try {
    const unchanged = recorded && slider.value === shownPosition && Date.now() - answeredAt < TIMEOUT_MS;
    if (!unchanged && !document.hidden) await refresh();
  } finally {
    setTimeout(poll, shown?.length && shownPosition != null ? PLAY_MS : POLL_MS);
  }
}

byId("play").onclick = () => {
  if (!playing && slider.value === slider.max) slider.value = 0;
  setPlaying(!playing);
};
addEventListener("resize", () => shown && draw(shown));
poll();
