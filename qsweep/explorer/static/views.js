// What each view asks for, and draws.

const CURVE_POINTS = 200;
const MAP_POINTS = 50;
const GOAL_POINTS = 100;
const HEAD_START_MILLISECONDS = 80;
// The text that `info` describes. The editor's may have a mistake.
let soundStudy = "";
let chosen = null;
let pinnedCurves = null;

function currentDesign() {
  const isLive = !(state.result || embedded);
  // A study knows its own values, and some of those follow the others.
  const sent = allParameters().filter(
    (each) =>
      !each.sampled && (!isLive || each === info.clock || Object.hasOwn(state.values, each.name)),
  );
  return {
    study: isLive ? soundStudy : "",
    values: Object.fromEntries(sent.map((each) => [each.name, valueOf(each)])),
  };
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
    values: Object.fromEntries(
      Object.entries(values).filter(([name]) => !Object.hasOwn(axes, name)),
    ),
    axes: Object.fromEntries(
      names.map((name) => [
        name,
        valuesAlong(parameterNamed(name), axes[name], isFirst(name) ? chosen.logX : undefined),
      ]),
    ),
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
  return count
    ? `${counted(count)} of ${counted(frame.reasons.length)} points have no answer; hover over one for the reason.`
    : "";
}

async function curvesView(task, own, isTable) {
  if (!own.x)
    return showHint(task, "There is no parameter to draw against. The numbers are below.");
  const question = (design) =>
    questionOf(
      design,
      [own.metric.name],
      { [own.x]: CURVE_POINTS, [own.by]: MOST_LINES },
      own.metric.along,
    );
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
  const question = questionOf(
    currentDesign(),
    [own.metric.name],
    { [own.x]: MAP_POINTS, [own.y]: MAP_POINTS },
    own.metric.along,
  );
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
    return showHint(
      task,
      `Write a goal, such as ${axes[0]}, and limits, such as utilization(${station}) <= 0.8. Put each on its own line. Two goals give a Pareto front.`,
    );
  }
  const counts = Object.fromEntries(
    axes.map((name) => [name, axes.length > 1 && !state.result ? GOAL_POINTS : CURVE_POINTS]),
  );
  return loadFrame(task, { ...questionOf(currentDesign(), [], counts), goals }, async (frame) => {
    showOnly("plots");
    drawNote("view-note", [frame], await drawGoals(frame, axes, own));
  });
}

async function dispatchersView(task, own) {
  if (!own.dispatcher)
    return showHint(
      task,
      "This view compares the policies of a dispatcher in the steady state, and the study has none.",
    );
  const question = {
    ...questionOf(currentDesign(), ["passage_mean", "passage_quantile"]),
    dispatcher: own.dispatcher,
  };
  const { policies, left_out } = await post("explore/policies", question);
  const [rows, leftOut] = [[], Object.entries(left_out)];
  for (const [at, policy] of policies.entries()) {
    if (!task.isCurrent()) return;
    const frame = await wholeFrame(task, { ...question, policy, seconds: VIEW_SECONDS }).catch(
      (error) => ({ reasons: [error.message] }),
    );
    if (frame.reasons[0]) leftOut.push([policy, frame.reasons[0].split(";")[0].replace(/\.$/, "")]);
    else rows.push({ policy, frame });
    await task.show(
      () => {
        showOnly("plots");
        drawNote(
          "view-note",
          rows.map((each) => each.frame),
          ...leftOut.map(([name, why]) => `Without ${name}: ${why}.`),
        );
        return drawPolicies(rows, own);
      },
      (at + 1) / policies.length,
    );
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
  const metrics = info.metrics
    .filter(({ along }) => along.every((each) => each === "clock"))
    .map((each) => each.name);
  element("design").hidden = !metrics.length;
  if (!metrics.length) return;
  // A quick plot goes first, so that the two do not compete for a core.
  await Promise.race([
    Promise.allSettled([viewLane.working]),
    new Promise((done) => setTimeout(done, HEAD_START_MILLISECONDS)),
  ]);
  const pin = state.pin;
  const frame = await wholeFrame(task, questionOf(currentDesign(), metrics));
  const pinned = pin && (await wholeFrame(task, questionOf(pin, metrics)).catch(() => null));
  await task.show(() => {
    followed = frame.values ?? {};
    for (const each of info.parameters) if (each.follows) sliderUpdates.get(each.name)();
    const oldValue = (each) => pin.values[each.name] ?? pinned?.values?.[each.name] ?? each.value;
    const changed = pin
      ? allParameters().filter((each) => !each.sampled && oldValue(each) !== valueOf(each))
      : [];
    const pinText =
      changed.length &&
      `The pinned one has ${changed.map((each) => setting(each.name, oldValue(each))).join(", ")}.`;
    const sampled = info.parameters.filter((each) => each.sampled).map((each) => each.name);
    drawNote(
      "design-note",
      [frame],
      sampled.length && `It has ${settingsAt(frame, sampled, 0)}.`,
      frame.reasons[0] && `No answer. ${frame.reasons[0]}.`,
      pinText,
    );
    drawDiagram(frame);
    drawNumbers(frame, pinned);
  });
});
