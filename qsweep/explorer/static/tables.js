// The numbers of one design, and those of a view.

const MOST_ROWS = 400;

function tableOf(headers, rows, labels) {
  const cell = (tag) => (text, at) => {
    const kind = [
      at >= labels && text.length < 40 && "number",
      text.startsWith("\u2248") && "approximate",
    ];
    return make(tag, { className: kind.filter(Boolean).join(" ") }, text);
  };
  const body = rows.slice(0, MOST_ROWS).map((row) => make("tr", {}, ...row.map(cell("td"))));
  const rest =
    rows.length > MOST_ROWS
      ? [make("caption", {}, `The first ${MOST_ROWS} of ${counted(rows.length)} rows`)]
      : [];
  return make(
    "table",
    {},
    ...rest,
    make("thead", {}, make("tr", {}, ...headers.map(cell("th")))),
    make("tbody", {}, ...body),
  );
}

function drawNumbers(frame, pinned) {
  // What is said of the whole system comes before what is said of each station.
  const isOfStations = (metric) => frame.metrics[metric][0].station !== null;
  const metrics = Object.keys(frame.metrics).sort((a, b) => isOfStations(a) - isOfStations(b));
  const rows = metrics.flatMap((metric) =>
    tellingSeries(frame, metric).map((series) => {
      const row = [metric, series.label, frame.reasons[0] ? "" : reading(frame, series, 0)];
      if (!pinned) return row;
      const old = pinned.metrics[metric]?.find((each) => each.label === series.label);
      const change = 100 * (series.values[0] / old?.values[0] - 1);
      const isKnown = series.values[0] !== null && Number.isFinite(change);
      return [
        ...row,
        old && !pinned.reasons[0] ? reading(pinned, old, 0) : "",
        isKnown ? `${change > 0 ? "+" : ""}${change.toFixed(1)}%` : "",
      ];
    }),
  );
  element("numbers").replaceChildren(
    tableOf(["metric", "of", "value", ...(pinned ? ["pinned", "change"] : [])], rows, 2),
  );
}

function drawPoints(frame, chosen) {
  const curves = curvesIn(
    frame,
    chosen,
    chosenSeries(frame, chosen.metric, chosen.by ? 1 : MOST_CURVES),
  );
  const across = inOrder(distinct(frame.parameters[chosen.x]));
  const cells = curves.map(
    ({ part, series }) =>
      new Map(part.parameters[chosen.x].map((value, at) => [value, reading(part, series, at)])),
  );
  const rows = across.map((value) => [shown(value), ...cells.map((each) => each.get(value) ?? "")]);
  element("points").replaceChildren(
    tableOf([chosen.x, ...curves.map((each) => each.name || chosen.metric.name)], rows, 1),
  );
}

// How the frame was solved, and any other words.
function drawNote(id, frames, ...words) {
  // A CSV file does not say how it was solved.
  const flags = frames
    .filter((each) => each.method)
    .flatMap((frame) => frame.approximate.filter((_, at) => !frame.reasons[at]));
  const badges = distinct(flags)
    .sort()
    .map((isApproximate) => {
      const title = isApproximate ? caveatOf(frames) : "";
      const kind = isApproximate ? "approximate" : "exact";
      return make("span", { className: `badge ${kind}`, title }, kind);
    });
  element(id).replaceChildren(
    ...badges,
    " ",
    [flags.length && `by ${methodsOf(frames)}.`, ...words].filter(Boolean).join(" "),
  );
}
