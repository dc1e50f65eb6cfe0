// What each view asks for, and how the page starts.

const CURVE_POINTS = 200;
const MAP_POINTS = 50;
// The text that `info` describes. The editor's may have a mistake.
let soundStudy = "";
let describedState = null;
let chosen = null;
let pinnedCurves = null;
let loads = 0;

function currentDesign() {
  const isLive = !(state.result || embedded);
  // A study knows its own values, and some of those follow the others.
  const sent = allParameters().filter((each) => !each.sampled && (!isLive || each === info.clock || Object.hasOwn(state.values, each.name)));
  return { study: isLive ? soundStudy : "", values: Object.fromEntries(sent.map((each) => [each.name, valueOf(each)])) };
}

// `axes` has the most points of each. A dimension of the metric's own is whole anyway.
function questionOf({ study, values }, metrics, axes = {}, along = []) {
  const names = Object.keys(axes).filter((name) => name && !along.includes(name));
  const isFirst = (name) => name === Object.keys(axes)[0];
  return {
    study,
    result: state.result,
    approximate: state.approximate,
    metrics,
    values: Object.fromEntries(Object.entries(values).filter(([name]) => !Object.hasOwn(axes, name))),
    axes: Object.fromEntries(names.map((name) => [name, valuesAlong(parameterNamed(name), axes[name], isFirst(name) ? chosen.logX : undefined)])),
  };
}

function showOnly(id) {
  for (const each of ["plots", "points"]) element(each).hidden = each !== id;
  element("front").hidden = true;
}

function showHint(task, words) {
  return task.show(() => {
    showOnly(null);
    element("view-note").textContent = words;
  });
}

function unanswered(frame) {
  const count = frame.reasons.filter(Boolean).length;
  return count ? `${counted(count)} of ${counted(frame.reasons.length)} points have no answer; hover over one for the reason.` : "";
}

async function curvesView(task, own, isTable) {
  if (!own.x) return showHint(task, "There is no parameter to draw against. The numbers are below.");
  const question = (design) => questionOf(design, [own.metric.name], { [own.x]: CURVE_POINTS, [own.by]: MOST_LINES }, own.metric.along);
  const draw = async (frame, pinned) => {
    showOnly(isTable ? "points" : "plots");
    drawNote("view-note", [frame], !isTable && unanswered(frame));
    await (isTable ? drawPoints(frame, own) : drawCurves(frame, pinned, own));
  };
  const ghost = state.pin && !isTable && question(state.pin);
  // The pinned curve is kept from one move to the next, so that it does not flicker.
  const kept = ghost && pinnedCurves?.key === JSON.stringify(ghost) ? pinnedCurves.frame : null;
  const frame = await loadFrame(task, question(currentDesign()), (each) => draw(each, kept));
  if (!frame || !ghost || kept) return;
  // A pinned study that has been edited since may lack this metric or parameter.
  const pinned = await loadFrame(task, ghost, (each) => draw(frame, each)).catch(() => null);
  pinnedCurves = { key: JSON.stringify(ghost), frame: pinned };
}

function mapView(task, own) {
  if (!own.y) return showHint(task, "A heat map needs two parameters.");
  const question = questionOf(currentDesign(), [own.metric.name], { [own.x]: MAP_POINTS, [own.y]: MAP_POINTS }, own.metric.along);
  return loadFrame(task, question, (frame) => {
    showOnly("plots");
    drawNote("view-note", [frame], unanswered(frame));
    return drawMap(frame, own);
  });
}

function goalsView(task, own) {
  const goals = currentGoals();
  const axes = [own.goalX, own.goalY].filter(Boolean);
  element("best").disabled = true;
  if (!axes.length) return showHint(task, "There is no parameter to vary.");
  if (!GOAL_KEYS.some((key) => goals[key].length)) {
    const station = info.diagram?.nodes.find((each) => each.kind === "queue")?.name ?? "cpu";
    return showHint(task, `Write a goal, such as ${axes[0]}, and limits, such as utilization(${station}) <= 0.8. Put each on its own line. Two goals give a Pareto front.`);
  }
  const counts = Object.fromEntries(axes.map((name) => [name, axes.length > 1 ? MAP_POINTS : CURVE_POINTS]));
  return loadFrame(task, { ...questionOf(currentDesign(), [], counts), goals }, async (frame) => {
    showOnly("plots");
    drawNote("view-note", [frame], await drawGoals(frame, axes, own));
  });
}

async function dispatchersView(task, own) {
  if (!own.dispatcher) return showHint(task, "This view compares the policies of a dispatcher in the steady state, and the study has none.");
  const question = { ...questionOf(currentDesign(), ["passage_mean", "passage_quantile"]), dispatcher: own.dispatcher };
  const { policies, left_out } = await post("explore/policies", question);
  const [rows, leftOut] = [[], Object.entries(left_out)];
  for (const [at, policy] of policies.entries()) {
    if (!task.isCurrent()) return;
    const frame = await wholeFrame(task, { ...question, policy, seconds: VIEW_SECONDS }).catch((error) => ({ reasons: [error.message] }));
    if (frame.reasons[0]) leftOut.push([policy, frame.reasons[0].split(";")[0].replace(/\.$/, "")]);
    else rows.push({ policy, frame });
    await task.show(() => {
      showOnly("plots");
      drawNote("view-note", rows.map((each) => each.frame), ...leftOut.map(([name, why]) => `Without ${name}: ${why}.`));
      return drawPolicies(rows, own);
    }, (at + 1) / policies.length);
  }
}

const VIEWS = {
  curves: curvesView,
  table: (task, own) => curvesView(task, own, true),
  map: mapView,
  goals: goalsView,
  dispatchers: dispatchersView,
  jobs: () => null,
};
const viewLane = new Lane("view", (task) => (VIEWS[state.view] ?? curvesView)(task, chosen));

const designLane = new Lane("design", async (task) => {
  const metrics = info.metrics.filter(({ along }) => along.every((each) => each === "clock")).map((each) => each.name);
  element("design").hidden = !metrics.length;
  if (!metrics.length) return;
  const pin = state.pin;
  const frame = await wholeFrame(task, questionOf(currentDesign(), metrics));
  const pinned = pin && (await wholeFrame(task, questionOf(pin, metrics)).catch(() => null));
  await task.show(() => {
    followed = frame.values ?? {};
    for (const each of info.parameters) if (each.follows) sliderUpdates.get(each.name)();
    const oldValue = (each) => pin.values[each.name] ?? pinned?.values?.[each.name] ?? each.value;
    const changed = pin ? allParameters().filter((each) => !each.sampled && oldValue(each) !== valueOf(each)) : [];
    const pinText = changed.length && `The pinned one has ${changed.map((each) => `${each.name} = ${shown(oldValue(each))}`).join(", ")}.`;
    const sampled = info.parameters.filter((each) => each.sampled).map(({ name }) => `${name} = ${shown(frame.parameters[name][0])}`);
    drawNote("design-note", [frame], sampled.length && `It has ${sampled.join(", ")}.`, frame.reasons[0] && `No answer. ${frame.reasons[0]}.`, pinText);
    drawDiagram(frame);
    drawNumbers(frame, pinned);
  });
});

function refresh() {
  if (!info) return;
  chosen = syncControls();
  viewLane.update();
  designLane.update();
  updateLink();
}

// Describe the study or the result of the state, and show it. It returns whether that worked.
async function load() {
  const [turn, { study, result }] = [++loads, state];
  if (element("study").value !== study) element("study").value = study;
  markLine(null);
  updateLink();
  if (!info) element("view-note").textContent = "Starting the solver\u2026";
  let found;
  try {
    found = await describe(state);
  } catch (error) {
    if (turn !== loads) return false;
    document.body.classList.add("mistaken");
    document.body.classList.remove("stored");
    element("view-note").textContent = info ? "These answers are from before the mistake in the study." : "";
    sayError(error);
    return false;
  }
  if (turn !== loads) return false;
  // A value that was edited in the text wins over its slider.
  const isEdited = (own) => state === describedState && parameterNamed(own.name)?.value !== own.value;
  const kept = [...found.parameters, ...(found.clock ? [found.clock] : [])].filter((each) => !isEdited(each)).map((each) => each.name);
  state.values = Object.fromEntries(Object.entries(state.values).filter(([name]) => kept.includes(name)));
  [info, soundStudy, describedState, followed] = [found, study, state, {}];
  say("");
  document.body.classList.remove("mistaken");
  element("title").textContent = info.title;
  document.body.classList.toggle("stored", Boolean(result || embedded));
  element("stored").hidden = !(result || embedded);
  const whole = info.thinned_from > info.points ? `, spread over the ${counted(info.thinned_from)} of the whole sweep` : "";
  element("stored-text").textContent = info.points ? `A stored result of ${counted(info.points)} points${whole}.` : "";
  buildSliders();
  showGoals();
  refresh();
  return true;
}

function embeddedState() {
  const { values, ...choices } = embedded.start;
  info = embedded.description;
  const stopOf = ({ stops, text }, given) => nearest(stops, text ? given : Number(given));
  const held = Object.entries(values).filter(([name]) => parameterNamed(name)?.stops);
  const series = Object.entries(values).filter(([name]) => !parameterNamed(name)).map(([, label]) => label).join(", ");
  return { ...freshState(), ...choices, series, values: Object.fromEntries(held.map(([name, given]) => [name, stopOf(parameterNamed(name), given)])) };
}

async function start() {
  document.body.classList.toggle("embedded", Boolean(embedded));
  const linked = await stateInLink();
  if (embedded) {
    state = linked ?? embeddedState();
    return load();
  }
  try {
    examples = await json("examples");
    fill("example", [["", "Examples"], ...Object.keys(examples)]);
    const opening = await json("explore/opening");
    if (!linked && !opening.result) return await openStudy({ study: examples.terminals, ...opening }, opening.name ?? "study");
    state = linked ?? { ...freshState(), result: opening.result };
    await load();
  } catch (error) {
    say(error.message, true);
  }
}

element("token").onchange = start;
window.onhashchange = start;
window.onresize = debounced(refresh, 100);
start();
if (!embedded) pollJobs();
