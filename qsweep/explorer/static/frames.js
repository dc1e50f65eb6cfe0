// A frame is a list of points, as explorer/frames.py makes it. All its lists run in step.

const SERIES_LISTS = ["values", "lower", "upper"];
const mapped = (object, change) =>
  Object.fromEntries(Object.entries(object).map(([key, each]) => [key, change(each, key)]));

const methodsOf = (frames) =>
  distinct(frames.flatMap((each) => each.method.split(", "))).join(", ");
const caveatOf = (frames) => frames.find((each) => each.approximation)?.approximation ?? "";
const settingsAt = (frame, names, at) =>
  names.map((name) => setting(name, frame.parameters[name][at])).join(", ");

// A frame like the first, whose each list is `combine` of that list in all the frames.
function combined(frames, combine) {
  const [first] = frames;
  const series = (own, ofFrame) => {
    const alike = frames.map(
      (frame) => ofFrame(frame).find((each) => each.label === own.label) ?? {},
    );
    const lists = SERIES_LISTS.filter((key) => alike.some((each) => each[key])).map((key) => [
      key,
      combine(alike.map((each, at) => each[key] ?? frames[at].reasons.map(() => null))),
    ]);
    return { ...own, ...Object.fromEntries(lists) };
  };
  return {
    ...first,
    method: methodsOf(frames),
    approximation: caveatOf(frames),
    parameters: mapped(first.parameters, (_, name) =>
      combine(frames.map((each) => each.parameters[name])),
    ),
    reasons: combine(frames.map((each) => each.reasons)),
    approximate: combine(frames.map((each) => each.approximate)),
    metrics: mapped(first.metrics, (listed, name) =>
      listed.map((own) => series(own, (each) => each.metrics[name])),
    ),
    feasible: first.feasible && combine(frames.map((each) => each.feasible)),
    objectives: first.objectives?.map((own) => series(own, (each) => each.objectives)),
  };
}

const joined = (frames) => combined(frames, (lists) => lists.flat());
const taken = (frame, places) => combined([frame], ([list]) => places.map((at) => list[at]));
const placesIn = (frame, holds) => indices(frame.reasons.length).filter(holds);

function sortedBy(frame, name) {
  const values = frame.parameters[name];
  if (typeof values[0] !== "number") return frame;
  return taken(
    frame,
    indices(values.length).sort((a, b) => values[a] - values[b]),
  );
}

// Stations that a class never visits would only crowd the picture.
function tellingSeries(frame, metric) {
  const idle = metric === "service_level" ? 1 : 0;
  const found = frame.metrics[metric].filter((each) =>
    each.values.some((value) => value !== null && value !== idle),
  );
  return found.length ? found : frame.metrics[metric];
}

// One series at one point, in words.
function reading(frame, series, at) {
  if (series.values[at] === null) return frame.reasons[at] || "not defined";
  const [lower, upper] = [series.lower?.[at] ?? null, series.upper?.[at] ?? null];
  const interval =
    lower !== null && upper !== null && upper > lower
      ? ` (${shown(lower)} to ${shown(upper)})`
      : "";
  return `${frame.approximate[at] ? "\u2248 " : ""}${shown(series.values[at])}${interval}`;
}
