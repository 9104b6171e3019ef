// Which panels there are, in which group, and for which runs. Shared by the live view and the report.

const framed = ({ snapshot }) => snapshot;
const summed = ({ summary }) => summary;
const angled = ({ snapshot }) => snapshot?.has_angles;
const operating = ({ nodes }) => nodes;
const troubled = ({ summary, listed }) => !listed && (summary?.frames.dropped || summary?.warnings.length); // A report lists its own.

/** A panel is [title, percent of its row, height, how to draw it, whether it suits a state]. */
const GROUPS = {
  Overview: [
    ["Users", 55, null, drawUsers, (state) => framed(state) && summed(state)],
    ["Sum rate, bit/s/Hz", 45, 150, drawSumRate, summed],
    ["Floor plan, m", 24, 260, drawFloorPlan, ({ snapshot }) => snapshot?.room],
    ["Downlink symbols", 44, 260, drawSymbols, (state) => framed(state) && state.summary?.downlink.blocks],
    ["SINR of each user, dB", 32, 260, drawUsersSinr, (state) => framed(state) && summed(state)],
    ["Packets", 100, null, drawPackets, (state) => framed(state) && packetWays(state.summary).length],
    ["Dropped frames and warnings", 100, null, drawFaults, troubled],
  ],
  Signal: [
    ["Power spectrum, dBFS in a subcarrier", 50, 205, drawPowerSpectrum, framed],
    ["Samples, of full scale", 50, 205, drawSamples, framed],
    ["Frequency response, dB", 50, 205, drawResponses, framed],
    ["Delay profile, dB", 50, 205, drawDelayProfiles, framed],
  ],
  "Array and beams": [
    ["Array", 100, 102, drawArray, framed],
    ["Power from each direction, dB", 50, 190, drawDirections, angled],
    ["Beam being sent, dB", 50, 190, drawBeams, angled],
    ["Channel estimate, real part", 50, 190, drawEstimate, framed],
    ["NMSE, dB", 50, 190, drawNmse, summed],
  ],
  Data: [
    ["Bit error rate before decoding", 50, 205, drawErrorRate, summed],
    ["Bits a symbol, as granted", 50, 205, drawGrantedBits, ({ summary }) => hasHarq(summary)],
    ["HARQ", 51, null, drawHarq, ({ summary }) => hasHarq(summary)],
    ["Feedback", 49, null, drawFeedback, ({ summary }) => summary?.feedback.bits_per_frame],
  ],
  System: [
    ["Frame schedule", 50, null, drawSchedule, framed],
    ["Time per stage", 50, null, drawStages, framed],
    ["Nodes", 50, null, drawNodes, operating],
    ["Job queue", 50, null, drawJobs, operating],
  ],
};

/** Fills a grid with panels, and returns the function that draws those that suit a scene. */
function panels(grid, list) {
  const views = list.map(([title, share, height]) => panel(title, share, height));
  grid.append(...views.map((view) => view.card));
  return (scene) => {
    // A panel's width depends on which others are shown, so all are laid out before any is drawn.
    list.forEach(([, , , , suits], index) => (views[index].card.hidden = !suits(scene)));
    list.forEach(([, , , draw], index) => views[index].card.hidden || draw(views[index], scene));
  };
}

/** A drop-down list whose options outlive a redraw, so that it stays open. Its choice is kept by name. */
function chooser(title, onchange) {
  const list = Object.assign(html("select", { "aria-label": title }), { onchange });
  return {
    element: html("label", {}, title, " ", list),
    choose(names) {
      if (names.join() !== [...list.options].map((option) => option.value).join()) {
        const chosen = list.value;
        list.replaceChildren(...names.map((name) => html("option", name === chosen ? { selected: "" } : {}, name)));
      }
      return list.selectedIndex;
    },
  };
}

/** Fills an element with the tabs and their panels, and returns the function that draws a state. */
function dashboard(root) {
  let state, group, user = null;
  const button = (content, choose) => Object.assign(html("button", {}, content), { onclick() { choose(); draw(state); } });
  const groups = Object.entries(GROUPS).map(([name, list]) => {
    const grid = html("div", { class: "grid" });
    return { name, list, grid, draw: panels(grid, list), tab: button(name, () => (group = name)) };
  });
  const userButtons = html("div", { class: "users" }), receivers = chooser("Receiver", () => draw(state));
  const uncalibrated = html("p", { class: "note" }, "Directions and beams are not drawn: the array is not calibrated, so its angles mean nothing.");
  groups.find(({ name }) => name === "Array and beams").grid.append(uncalibrated);
  root.append(html("nav", {}, html("div", { class: "tabs" }, groups.map(({ tab }) => tab)), receivers.element, userButtons),
    ...groups.map(({ grid }) => grid));

  function chooseUsers(snapshot) {
    const users = (snapshot?.users ?? []).map((each, index) => ({ ...each, index, colour: colourOf(index) }));
    const numbers = users.map((each) => each.user).join();
    if (userButtons.dataset.users !== numbers) { // The buttons outlive a redraw, so that a click or the focus is not lost.
      const all = snapshot?.user_count > users.length ? `First ${users.length} of ${snapshot.user_count} users` : "All users";
      userButtons.replaceChildren(button(all, () => (user = null)), ...users.map((each) => button(userName(each), () => (user = each.index))));
      [userButtons.dataset.users, userButtons.hidden, user] = [numbers, !users.length, null];
    }
    [...userButtons.children].forEach((each, index) => each.setAttribute("aria-pressed", index === (user ?? -1) + 1));
    return user == null ? users : [users[user]];
  }

  function draw(next) {
    const { snapshot, length } = (state = next), heard = snapshot?.receivers ?? [];
    const receiver = heard[receivers.choose(heard.map(({ name }) => name))];
    const scene = { ...state, users: chooseUsers(snapshot), receiver, cursor: length ? snapshot?.point.frame : null };
    const offered = groups.filter(({ list }) => list.some(([, , , , suits]) => suits(scene)));
    const open = offered.find(({ name }) => name === group) ?? offered[0];
    receivers.element.hidden = open?.name !== "Signal";
    uncalibrated.hidden = !snapshot || Boolean(snapshot.has_angles);
    for (const each of groups) {
      each.tab.hidden = !offered.includes(each);
      each.tab.setAttribute("aria-pressed", each === open);
      each.grid.hidden = each !== open && !document.body.classList.contains("printing");
      if (!each.grid.hidden) each.draw(scene);
    }
  }
  return draw;
}
