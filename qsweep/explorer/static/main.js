// Loading a study or a result, and how the page starts.

let describedState = null;
let loads = 0;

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
    element("view-note").textContent = info
      ? "These answers are from before the mistake in the study."
      : "";
    sayError(error);
    return false;
  }
  if (turn !== loads) return false;
  // A value that was edited in the text wins over its slider.
  const isEdited = (own) =>
    state === describedState && parameterNamed(own.name)?.value !== own.value;
  const kept = allParameters(found)
    .filter((each) => !isEdited(each))
    .map((each) => each.name);
  state.values = Object.fromEntries(
    Object.entries(state.values).filter(([name]) => kept.includes(name)),
  );
  [info, soundStudy, describedState, followed] = [found, study, state, {}];
  say("");
  document.body.classList.remove("mistaken");
  element("title").textContent = info.title;
  document.body.classList.toggle("stored", Boolean(result || embedded));
  element("stored").hidden = !(result || embedded);
  const whole =
    info.thinned_from > info.points
      ? `, spread over the ${counted(info.thinned_from)} of the whole sweep`
      : "";
  element("stored-text").textContent = info.points
    ? `A stored result of ${counted(info.points)} point${info.points > 1 ? "s" : ""}${whole}.`
    : "";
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
  const series = Object.entries(values)
    .filter(([name]) => !parameterNamed(name))
    .map(([, label]) => label)
    .join(", ");
  return {
    ...freshState(),
    ...choices,
    series,
    values: Object.fromEntries(
      held.map(([name, given]) => [name, stopOf(parameterNamed(name), given)]),
    ),
  };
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
    if (!linked && !opening.result)
      return await openStudy({ study: examples.terminals, ...opening }, opening.name ?? "study");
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
