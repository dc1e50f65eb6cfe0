// The sliders, and the menus that choose what is drawn.

const SLIDER_STEPS = 200;
const MOST_LINES = 6;
// By the name of a parameter, a function that shows its value.
let sliderUpdates = new Map();
// The values of the parameters that are defined by others.
let followed = {};

const allParameters = ({ parameters, clock } = info) => [...parameters, ...(clock ? [clock] : [])];
const parameterNamed = (name) => allParameters().find((each) => each.name === name);
const metricNamed = (name) => info.metrics.find((each) => each.name === name);

function valueOf(parameter) {
  if (Object.hasOwn(state.values, parameter.name)) return state.values[parameter.name];
  return (parameter.follows ? followed[parameter.name] : null) ?? parameter.value;
}

function rangeOf({ name, min, max, stops }) {
  return Object.hasOwn(state.ranges, name)
    ? state.ranges[name]
    : stops
      ? [stops[0], stops.at(-1)]
      : [min, max];
}

// Up to `most` values across its range.
function valuesAlong(parameter, most, isLog = parameter.log) {
  if (parameter.sampled) return [0];
  if (parameter.text)
    return parameter.compared
      ? distinct([...parameter.compared, valueOf(parameter)])
      : parameter.stops;
  const [low, high] = rangeOf(parameter);
  if (parameter.stops) {
    const inside = parameter.stops.filter((each) => each >= low && each <= high);
    return spread(inside.length ? inside : parameter.stops, most);
  }
  // A range of whole numbers that nearly fits is kept whole, so that no best design is skipped.
  const count =
    parameter.whole && most > MOST_LINES && high - low < 1.6 * most
      ? Math.floor(high - low) + 1
      : most;
  const values = indices(count).map((at) => {
    const share = at / Math.max(count - 1, 1);
    return isLog && low > 0 ? low * (high / low) ** share : low + share * (high - low);
  });
  return distinct(
    values.map((each) =>
      parameter.whole ? Math.round(each) : Number(each.toPrecision(most > MOST_LINES ? 8 : 3)),
    ),
  );
}

// Round values, as a person would type them.
function sliderStops(parameter) {
  if (parameter.stops) return parameter.stops;
  const [low, high] = rangeOf(parameter);
  if (parameter.log && low > 0)
    return distinct(
      valuesAlong(parameter, SLIDER_STEPS).map((each) => Number(each.toPrecision(3))),
    );
  const decade = 10 ** Math.floor(Math.log10((high - low) / SLIDER_STEPS));
  const round = [1, 2, 5, 10]
    .map((each) => each * decade)
    .find((each) => (high - low) / each <= SLIDER_STEPS);
  const step = parameter.whole ? Math.max(Math.ceil((high - low) / 2000), 1) : round;
  const inner = indices(Math.ceil((high - low) / step) || 0).map((at) =>
    Number(((Math.floor(low / step) + at + 1) * step).toPrecision(12)),
  );
  return distinct([low, ...inner.filter((each) => each > low && each < high), high]);
}

function setValues(values) {
  for (const [name, given] of Object.entries(values)) {
    const parameter = parameterNamed(name);
    if (!parameter || parameter.sampled) continue;
    const value = parameter.stops ? nearest(parameter.stops, given) : given;
    state.values = { ...state.values, [name]: value };
    const [low, high] = rangeOf(parameter);
    if (!parameter.stops && (value < low || value > high))
      state.ranges[name] = [Math.min(low, value), Math.max(high, value)];
  }
  refresh();
}

function sliderFor(parameter, position) {
  const { name } = parameter;
  const label = make("label", { htmlFor: `parameter-${position}` }, name);
  if (parameter.follows) label.append(make("small", {}, ` = ${parameter.follows}`));
  if (parameter.text) {
    const menu = make(
      "select",
      { id: label.htmlFor, name },
      ...parameter.stops.map((each) => new Option(each, each)),
    );
    menu.onchange = () => setValues({ [name]: menu.value });
    sliderUpdates.set(name, () => (menu.value = valueOf(parameter)));
    return make("div", { className: "slider" }, label, menu);
  }
  const slider = make("input", { type: "range", id: label.htmlFor, name, min: 0 });
  const box = make("input", {
    type: "number",
    step: parameter.whole ? 1 : "any",
    ariaLabel: `${name}, as a number`,
  });
  let stops = [];
  slider.oninput = () => setValues({ [name]: stops[slider.value] });
  box.onchange = () =>
    Number.isFinite(box.valueAsNumber) && setValues({ [name]: box.valueAsNumber });
  sliderUpdates.set(name, () => {
    const value = valueOf(parameter);
    stops = sliderStops(parameter);
    slider.max = stops.length - 1;
    slider.value = stops.indexOf(nearest(stops, value));
    slider.ariaValueText = shown(value);
    if (document.activeElement !== box || parameter.stops)
      box.value = Number(value.toPrecision(10));
  });
  return make("div", { className: "slider" }, label, box, slider);
}

function buildSliders() {
  sliderUpdates = new Map();
  const sliders = allParameters()
    .filter((each) => !each.sampled)
    .map(sliderFor);
  const hint =
    state.result || embedded
      ? "This result has one design."
      : "To get a slider, name a number under [parameters], and use that name in the study.";
  element("sliders").replaceChildren(...(sliders.length ? sliders : [make("p", {}, hint)]));
}

// Show the state in the controls, and return what they then choose.
function syncControls() {
  for (const update of sliderUpdates.values()) update();
  for (const tab of element("tabs").querySelectorAll("input"))
    tab.checked = tab.value === state.view;
  for (const each of document.querySelectorAll("[data-views]"))
    each.hidden = !each.dataset.views.split(" ").includes(state.view);
  element("view").hidden = state.view === "jobs";
  element("pin").textContent = state.pin ? "Unpin" : "Pin this design";

  const metric = metricNamed(
    fill(
      "metric",
      info.metrics.map((each) => each.name),
      state.metric ?? info.metric,
    ),
  );
  const names = info.parameters
    .filter((each) => each.stops?.length !== 1 && each.name !== "point")
    .map((each) => each.name);
  const numbersFirst = [...names].sort(
    (a, b) => Boolean(parameterNamed(a).text) - Boolean(parameterNamed(b).text),
  );
  const [along] = metric.along;
  const x = fill(
    "x",
    along && along !== "clock" ? [along] : [...metric.along, ...numbersFirst],
    state.x,
  );
  const others = (name) => numbersFirst.filter((each) => each !== name);
  const sweptText = others(x).find(
    (each) => parameterNamed(each).text && parameterNamed(each).swept,
  );
  const [firstChosen, secondChosen] = info.decisions.filter((each) => names.includes(each));
  const goalX = fill("goalX", numbersFirst, state.goalX ?? firstChosen);
  const chosen = {
    metric,
    x,
    y: fill("y", others(x), state.y),
    by: fill(
      "by",
      [["", "nothing"], ...others(x).filter((each) => !parameterNamed(each).sampled)],
      state.by ?? sweptText,
    ),
    goalX,
    goalY: fill(
      "goalY",
      [["", "nothing"], ...others(goalX)],
      state.goalY ?? (firstChosen ? secondChosen : others(goalX)[0]),
    ),
    dispatcher: fill("dispatcher", info.dispatchers, state.dispatcher),
    logY: state.logY,
  };
  const across = parameterNamed(state.view === "goals" ? goalX : x);
  chosen.logX = state.logX ?? Boolean(across?.log);
  element("range").hidden ||= !across || across.text || across.sampled || x === along;
  if (!element("range").hidden) [element("from").value, element("to").value] = rangeOf(across);
  for (const id of ["logX", "logY"]) element(id).checked = chosen[id];
  element("approximate").checked = state.approximate;
  return chosen;
}

for (const id of [
  "metric",
  "series",
  "x",
  "y",
  "by",
  "goalX",
  "goalY",
  "dispatcher",
  "logX",
  "logY",
  "approximate",
]) {
  element(id).onchange = ({ target }) => {
    state[id] = target.type === "checkbox" ? target.checked : target.value;
    refresh();
  };
}
element("tabs").onchange = ({ target }) => {
  state.view = target.value;
  refresh();
};
element("range").onchange = () => {
  const range = [element("from").valueAsNumber, element("to").valueAsNumber];
  if (!(range[0] < range[1])) return;
  state.ranges[element("x").value] = range;
  refresh();
};
element("reset").onclick = () => {
  Object.assign(state, { values: {}, ranges: {} });
  refresh();
};
element("pin").onclick = () => {
  state.pin = state.pin ? null : currentDesign();
  refresh();
};
