// Draws the pictures of each recording, and the charts that compare them.

const recordings = JSON.parse(document.getElementById("data").textContent);
const painters = [...document.querySelectorAll(".dashboard")].map((root, index) => {
  const draw = dashboard(root);
  return () => draw({ ...recordings[index], listed: true });
});
const comparison = document.getElementById("comparison");
if (comparison) {
  const draw = panels(comparison, [["Sum rate, bit/s/Hz", drawSumRate], ["Bit error rate before decoding", drawErrorRate], ["NMSE, dB", drawNmse]]
    .map(([title, drawing]) => [title, 33, 190, drawing, () => true]));
  const history = recordings.flatMap(({ name, history }) => history.map((point) => ({ ...point, method: `${name}: ${point.method}` })));
  painters.push(() => draw({ history }));
}
const paint = () => painters.forEach((painter) => painter());
addEventListener("resize", paint);
// A browser sends no resize before it prints, so the pictures are drawn again here for the paper's width.
for (const [event, printing] of [["beforeprint", true], ["afterprint", false]]) {
  addEventListener(event, () => {
    document.body.classList.toggle("printing", printing);
    paint();
  });
}
paint();
