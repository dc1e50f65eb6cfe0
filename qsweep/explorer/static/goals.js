// The feasible region, the best design and the Pareto front, among the designs of a frame.

const GOAL_KEYS = ["minimize", "maximize", "subject_to"];
// A gain this slight is rounding, and puts no design on the front.
const TIE = 1e-7;
const GREEN = "#8fcfa8";
const STAR = { symbol: "star", size: 15, color: "#ffd23f", line: { color: "#1c2430", width: 1 } };
const FRONT = {
  symbol: "diamond",
  size: 8,
  color: "#ffd23f",
  line: { color: "#1c2430", width: 1 },
};

const currentGoals = () => state.goals ?? info.goals;

function showGoals() {
  for (const key of GOAL_KEYS) element(key).value = currentGoals()[key].join("\n");
}

// The feasible designs that no other beats in every objective, the best in the first one first.
function undominated(frame) {
  const costs = (at) => frame.objectives.map((each) => each.sign * each.values[at]);
  const rows = placesIn(frame, (at) => frame.feasible[at]).map((at) => ({ at, costs: costs(at) }));
  rows.sort((a, b) => a.costs.map((each, at) => each - b.costs[at]).find(Boolean) ?? 0);
  const front = [];
  for (const row of rows) {
    if (
      !front.some((kept) =>
        kept.costs.every((each, at) => each <= row.costs[at] + TIE * Math.abs(each)),
      )
    )
      front.push(row);
  }
  return frame.objectives.length ? front.map((each) => each.at) : [];
}

// It returns what it found, in words.
async function drawGoals(given, axes, chosen) {
  const frame = sortedBy(given, axes[0]);
  const best = undominated(frame);
  const hasFront = frame.objectives.length > 1;
  element("front").hidden = !hasFront;
  element("best").disabled = !best.length;
  element("best").onclick = () => setValues(designAt(frame, axes, best[0]));
  const mark = hasFront ? ["Pareto front", FRONT] : ["best", STAR];
  await (axes.length > 1 ? drawRegion : drawInterval)(frame, axes, best, mark, chosen);
  if (hasFront) await drawFront(frame, axes, best);

  const count = frame.feasible.filter(Boolean).length;
  const met = `${counted(count)} of the ${counted(frame.feasible.length)} designs tried meet the limits.`;
  if (!best.length) return met;
  if (hasFront)
    return `${met} ${counted(best.length)} are on the Pareto front; click one to go there.`;
  const where = settingsAt(frame, axes, best[0]);
  const [objective] = frame.objectives;
  return `${met} The best has ${where}${axes.includes(objective.label) ? "" : `, and ${objective.label} = ${reading(frame, objective, best[0])}`}.`;
}

function drawRegion(frame, axes, best, [name, marker], { logX, logY }) {
  const [objective] = frame.objectives;
  const series = objective ?? { values: frame.feasible.map(() => 1) };
  const whyNot = (at) => frame.reasons[at] || "misses a limit";
  const traces = mapTraces(
    frame,
    axes,
    series,
    objective?.label ?? "",
    logY,
    (at) => frame.feasible[at],
    whyNot,
  );
  if (!objective) {
    const values = frame.feasible.map((each) => (each ? 1 : null));
    traces[1] = cellTrace(
      frame,
      axes,
      values,
      (at) => `${whereText(frame, axes, at)}<br>meets the limits`,
      flatColour(GREEN),
    );
  }
  return drawPlot(
    "plot",
    [...traces, hereTrace(axes), pointsTrace(frame, axes, best, name, marker)],
    mapLayout(frame, axes, logX),
  );
}

function drawInterval(frame, [x], best, [name, marker], chosen) {
  const series = frame.objectives[0] ?? {
    label: "meets the limits",
    values: frame.feasible.map(Number),
  };
  const where = (holds) => ({
    values: series.values.map((each, at) => (frame.feasible[at] === holds ? each : null)),
  });
  const across = frame.parameters[x].map(onAxis);
  const traces = [
    ...curveTraces(frame, where(false), x, { name: "misses a limit", colour: "#9aa3ae" }),
    ...curveTraces(frame, where(true), x, { name: "meets the limits", colour: "#1d8a55" }),
    {
      mode: "markers",
      x: best.map((at) => across[at]),
      y: best.map((at) => series.values[at]),
      name,
      marker,
      hoverinfo: "skip",
    },
    unansweredTrace(frame, x, [x]),
  ];
  return drawPlot("plot", traces, curveLayout(frame, x, series.label, series.values, chosen));
}

function drawFront(frame, axes, best) {
  const [first, second] = frame.objectives;
  const trace = (places, name, marker) => ({
    mode: "markers",
    x: places.map((at) => first.values[at]),
    y: places.map((at) => second.values[at]),
    text: places.map((at) =>
      [
        whereText(frame, axes, at),
        ...frame.objectives.map((each) => plain(`${each.label} = ${reading(frame, each, at)}`)),
      ].join("<br>"),
    ),
    customdata: places.map((at) => designAt(frame, axes, at)),
    hoverinfo: "text",
    name,
    marker,
  });
  const feasible = spread(
    placesIn(frame, (at) => frame.feasible[at]),
    1500,
  );
  const traces = [
    trace(feasible, "meets the limits", { size: 4, color: "#9aa3ae" }),
    trace(best, "Pareto front", FRONT),
  ];
  return drawPlot("front", traces, {
    xaxis: axisFor(first.label),
    yaxis: axisFor(second.label, [], state.logY),
  });
}

for (const key of GOAL_KEYS) {
  element(key).oninput = debounced(() => {
    const lines = (id) =>
      element(id)
        .value.split("\n")
        .map((each) => each.trim())
        .filter(Boolean);
    state.goals = Object.fromEntries(GOAL_KEYS.map((id) => [id, lines(id)]));
    refresh();
  }, 400);
}
