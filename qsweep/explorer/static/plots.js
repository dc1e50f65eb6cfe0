// Curves, heat maps and bars, drawn by Plotly.

const COLOURS = [
  "#1c63b8",
  "#d9730d",
  "#1d8a55",
  "#b5338a",
  "#6b4fbb",
  "#0f8f9c",
  "#8a6d1d",
  "#c23b32",
  "#55606e",
  "#7d9b12",
];
const [GREY, RED] = ["#d3d8de", "#b3261e"];
const MOST_CURVES = 12;
const MOST_MARKERS = 40;
const PLOT_SETTINGS = {
  responsive: true,
  displaylogo: false,
  // Listed, so that no button that sends the plot elsewhere can appear.
  modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "autoScale2d", "toImage"]],
};

const colourAt = (position) => COLOURS[position % COLOURS.length];
const onAxis = (value) => (typeof value === "string" ? plain(value) : value);
const wrapped = (text) => (text.match(/.{1,70}(\s|$)|\S+/g) ?? []).map(plain).join("<br>");
const whereText = (frame, names, at) => plain(settingsAt(frame, names, at));

function axisFor(title, values, isLog) {
  const type =
    typeof values?.find((each) => each !== null) === "string"
      ? "category"
      : isLog
        ? "log"
        : "linear";
  return {
    title: { text: wrapped(title) },
    type,
    automargin: true,
    zeroline: false,
    gridcolor: "#e8ecf1",
    minorloglabels: "complete",
    exponentformat: "e",
  };
}

// A trace's `customdata` has the values that a click on it gives to the sliders.
async function drawPlot(id, traces, layout) {
  const box = element(id);
  const usual = {
    margin: { t: 24, r: 12, b: 44, l: 56 },
    font: { family: "system-ui, sans-serif", size: 12 },
    hovermode: "closest",
    hoverlabel: { align: "left" },
    // A zoom lasts as long as the axes mean the same.
    uirevision: JSON.stringify([layout.xaxis, layout.yaxis]),
    legend: { orientation: "h", y: 1.01, yanchor: "bottom" },
  };
  const isNew = !box.data;
  await Plotly.react(
    box,
    traces,
    { ...usual, width: box.clientWidth, height: box.clientHeight, ...layout },
    PLOT_SETTINGS,
  );
  if (isNew)
    box.on(
      "plotly_click",
      ({ points: [point] }) => point.customdata && setValues(point.customdata),
    );
}

const designAt = (frame, names, at) =>
  Object.fromEntries(names.map((name) => [name, frame.parameters[name][at]]));

// Exact points are joined by a solid line, and approximate ones by a dashed one with open circles.
function curveTraces(frame, series, x, { name, colour, isPinned = false }) {
  const across = frame.parameters[x].map(onAxis);
  const isJoined = typeof across[0] === "number" && !parameterNamed(x)?.sampled;
  const isSparse = !isJoined || across.length <= MOST_MARKERS;
  const base = {
    x: across,
    legendgroup: name,
    name: plain(name),
    opacity: isPinned ? 0.4 : 1,
    showlegend: false,
  };
  const text = across.map((_, at) =>
    [plain(name), whereText(frame, [x], at), plain(reading(frame, series, at))]
      .filter(Boolean)
      .join("<br>"),
  );
  const customdata = across.map((_, at) => designAt(frame, [x], at));
  const traces = [];
  for (const isApproximate of [false, true]) {
    const isOwn = (at) => frame.approximate[at] === isApproximate && series.values[at] !== null;
    if (!across.some((_, at) => isOwn(at))) continue;
    // The dashed line also covers the step to an exact neighbour.
    const isDrawn = (at) =>
      isOwn(at) || (isApproximate && isJoined && (isOwn(at - 1) || isOwn(at + 1)));
    const widths = (key, sign) =>
      series.values.map((each, at) => (isOwn(at) ? sign * ((series[key][at] ?? each) - each) : 0));
    const bars = series.lower && {
      array: widths("upper", 1),
      arrayminus: widths("lower", -1),
      color: colour,
      thickness: 1,
      width: isSparse ? 3 : 0,
    };
    traces.push({
      ...base,
      y: series.values.map((each, at) => (isDrawn(at) ? onAxis(each) : null)),
      text,
      customdata,
      hoverinfo: "text",
      mode: [isJoined && "lines", isSparse && "markers"].filter(Boolean).join("+"),
      line: { color: colour, width: isPinned ? 4 : 2, dash: isApproximate ? "dash" : "solid" },
      marker: {
        color: colour,
        size: across.length > 300 ? 3 : 6,
        symbol: isApproximate ? "circle-open" : "circle",
      },
      ...(bars && { error_y: bars }),
      showlegend: Boolean(name) && !traces.length,
    });
  }
  return traces;
}

// Crosses along the bottom, each with its reason.
function unansweredTrace(frame, x, names) {
  const places = placesIn(frame, (at) => frame.reasons[at]);
  return {
    x: places.map((at) => onAxis(frame.parameters[x][at])),
    y: places.map(() => 0.025),
    yaxis: "y2",
    text: places.map((at) => `${whereText(frame, names, at)}<br>${wrapped(frame.reasons[at])}`),
    hoverinfo: "text",
    mode: "markers",
    marker: { symbol: "x-thin", size: 7, line: { color: RED, width: 1.3 } },
    name: "no answer",
    showlegend: true,
  };
}

function curveLayout(frame, x, words, values, { logX, logY }) {
  const parameter = parameterNamed(x);
  const here = parameter && !parameter.sampled && onAxis(valueOf(parameter));
  const line = { color: "#55606e", width: 1, dash: "dot" };
  return {
    xaxis: axisFor(x, frame.parameters[x], logX),
    yaxis: { ...axisFor(words, values, logY), rangemode: "tozero" },
    yaxis2: { overlaying: "y", range: [0, 1], visible: false, fixedrange: true },
    shapes:
      parameter && !parameter.sampled
        ? [{ type: "line", x0: here, x1: here, yref: "paper", y0: 0, y1: 1, line }]
        : [],
  };
}

// Each has a name, a part of the frame in order of x, and one series of that part.
function curvesIn(frame, { metric, x, by }, labels) {
  const groups = by ? inOrder(distinct(frame.parameters[by])) : [null];
  return groups.flatMap((group) => {
    const part = sortedBy(
      by
        ? taken(
            frame,
            placesIn(frame, (at) => frame.parameters[by][at] === group),
          )
        : frame,
      x,
    );
    return part.metrics[metric.name]
      .filter((series) => labels.includes(series.label))
      .map((series) => ({
        name: [by && setting(by, group), series.label].filter(Boolean).join(", "),
        part,
        series,
      }));
  });
}

// The labels of the series to show, as the menu has them. Of many it takes the highest.
function chosenSeries(frame, metric, most) {
  const all = tellingSeries(frame, metric.name);
  const everything =
    most > 1 && all.length > 1 ? [["", all.length > most ? `the highest ${most}` : "all"]] : [];
  const label = fill("series", [...everything, ...all.map((each) => each.label)], state.series);
  element("series").parentElement.hidden = all.length === 1 && !label;
  if (label || !everything.length) return [label];
  const peak = ({ values }) => values.reduce((high, each) => Math.max(high, each ?? 0), 0);
  return [...all]
    .sort((a, b) => peak(b) - peak(a))
    .slice(0, most)
    .map((each) => each.label);
}

function drawCurves(frame, pinned, chosen) {
  const { metric, x, by } = chosen;
  const labels = chosenSeries(frame, metric, by ? 1 : MOST_CURVES);
  const curves = curvesIn(frame, chosen, labels);
  const traces = curves.flatMap(({ name, part, series }, at) =>
    curveTraces(part, series, x, { name, colour: colourAt(at) }),
  );
  const ghosts = (pinned ? curvesIn(pinned, chosen, labels) : []).flatMap(
    ({ name, part, series }, at) =>
      curveTraces(part, series, x, {
        name: ["pinned", name].filter(Boolean).join(": "),
        colour: colourAt(at),
        isPinned: true,
      }),
  );
  const layout = curveLayout(frame, x, metric.words, curves[0].series.values, chosen);
  return drawPlot(
    "plot",
    [...ghosts, ...traces, unansweredTrace(frame, x, [x, by].filter(Boolean))],
    layout,
  );
}

// Cells on a grid, or dots for a sample. `values` is null where a point is left out.
function cellTrace(frame, [x, y], values, textAt, colours) {
  const [across, up] = [frame.parameters[x], frame.parameters[y]];
  const places = placesIn(frame, (at) => values[at] !== null);
  if ([x, y].some((name) => parameterNamed(name)?.sampled)) {
    const of = (list) => places.map((at) => onAxis(list[at]));
    const marker = { color: of(values), size: 6, ...colours };
    return {
      mode: "markers",
      x: of(across),
      y: of(up),
      text: places.map(textAt),
      hoverinfo: "text",
      marker,
      showlegend: false,
    };
  }
  const [columns, rows] = [across, up].map(
    (each) => new Map(inOrder(distinct(each)).map((value, at) => [value, at])),
  );
  const [z, text, customdata] = indices(3).map(() =>
    indices(rows.size).map(() => Array(columns.size).fill(null)),
  );
  for (const at of places) {
    const [row, column] = [rows.get(up[at]), columns.get(across[at])];
    [z[row][column], text[row][column], customdata[row][column]] = [
      values[at],
      textAt(at),
      designAt(frame, [x, y], at),
    ];
  }
  const labels = (map) => [...map.keys()].map(onAxis);
  return {
    type: "heatmap",
    x: labels(columns),
    y: labels(rows),
    z,
    text,
    customdata,
    hoverinfo: "text",
    hoverongaps: false,
    ...colours,
  };
}

const flatColour = (colour) => ({
  colorscale: [
    [0, colour],
    [1, colour],
  ],
  showscale: false,
});

function pointsTrace(frame, [x, y], places, name, marker) {
  const of = (axis) => places.map((at) => onAxis(frame.parameters[axis][at]));
  return { mode: "markers", x: of(x), y: of(y), name, marker, hoverinfo: "skip", showlegend: true };
}

// The series in colour where `isShown`, and grey elsewhere with the words of `whyNot`.
function mapTraces(frame, axes, series, words, isLog, isShown, whyNot) {
  const values = series.values.map((each, at) => {
    if (!isShown(at) || typeof each !== "number") return null;
    return isLog ? (each > 0 ? Math.log10(each) : null) : each;
  });
  const known = values.filter((each) => each !== null).sort((a, b) => a - b);
  const tickvals = indices(5).map((at) => known[0] + (at * (known.at(-1) - known[0])) / 4);
  const ticks =
    isLog && known.length
      ? { tickvals, ticktext: tickvals.map((each) => shown(Number((10 ** each).toPrecision(2)))) }
      : {};
  // Near saturation a few huge values would take all the colours.
  const most = known[Math.floor(0.95 * known.length)];
  const isCapped = !isLog && most > known[0] && known.at(-1) - known[0] > 4 * (most - known[0]);
  const cap = isCapped ? { zmin: known[0], zmax: most, cmin: known[0], cmax: most } : {};
  const colorbar = {
    title: {
      text: wrapped(isCapped ? `${words} (yellow: ${shown(most)} or more)` : words),
      side: "right",
    },
    thickness: 12,
    exponentformat: "e",
    ...ticks,
  };
  const where = (at) => whereText(frame, axes, at);
  const rest = values.map((each) => (each === null ? 1 : null));
  const rough = placesIn(frame, (at) => frame.approximate[at] && values[at] !== null);
  return [
    cellTrace(
      frame,
      axes,
      rest,
      (at) => `${where(at)}<br>${wrapped(whyNot(at))}`,
      flatColour(GREY),
    ),
    cellTrace(frame, axes, values, (at) => `${where(at)}<br>${plain(reading(frame, series, at))}`, {
      colorscale: "Viridis",
      showscale: true,
      colorbar,
      ...cap,
    }),
    pointsTrace(frame, axes, rough, "approximate", {
      symbol: "circle-open",
      size: 4,
      color: "#e08a00",
    }),
  ];
}

function hereTrace(axes) {
  const parameters = axes.map(parameterNamed);
  const [x, y] = parameters.map((each) =>
    parameters.every((one) => one && !one.sampled) ? [onAxis(valueOf(each))] : [],
  );
  const marker = { size: 11, color: "white", line: { color: "#1c2430", width: 2 } };
  return {
    mode: "markers",
    x,
    y,
    name: "this design",
    marker,
    hoverinfo: "skip",
    showlegend: true,
  };
}

function mapLayout(frame, [x, y], logX) {
  return {
    xaxis: axisFor(x, frame.parameters[x], logX),
    yaxis: axisFor(y, frame.parameters[y], parameterNamed(y).log),
  };
}

function drawMap(frame, { metric, x, y, logX, logY }) {
  const [label] = chosenSeries(frame, metric, 1);
  const series = frame.metrics[metric.name].find((each) => each.label === label);
  const traces = mapTraces(
    frame,
    [x, y],
    series,
    metric.words,
    logY,
    () => true,
    (at) => reading(frame, series, at),
  );
  return drawPlot("plot", [...traces, hereTrace([x, y])], mapLayout(frame, [x, y], logX));
}

// `rows` has a policy with its frame of one point. Hatched bars are approximate.
function drawPolicies(rows, { logY }) {
  const mean = ({ frame }) => frame.metrics.passage_mean[0].values[0];
  const ranked = [...rows].sort((a, b) => mean(b) - mean(a));
  const traces = [
    ["passage_quantile", "99th percentile"],
    ["passage_mean", "mean"],
  ].map(([metric, name], position) => {
    const own = ranked.map(({ frame }) => frame.metrics[metric][0]);
    const widths = (key) =>
      own.map((each) => Math.abs((each[key]?.[0] ?? each.values[0]) - each.values[0]));
    return {
      type: "bar",
      orientation: "h",
      name,
      y: ranked.map(({ policy }) => policy),
      x: own.map((each) => each.values[0]),
      error_x: {
        array: widths("upper"),
        arrayminus: widths("lower"),
        thickness: 1,
        width: 0,
        color: "#1c2430",
      },
      hovertext: own.map((each, at) => `${name}: ${plain(reading(ranked[at].frame, each, 0))}`),
      hoverinfo: "text",
      marker: {
        color: colourAt(1 - position),
        pattern: {
          shape: ranked.map(({ frame }) => (frame.approximate[0] ? "/" : "")),
          solidity: 0.6,
        },
      },
    };
  });
  return drawPlot("plot", traces, {
    xaxis: axisFor("response time", [], logY),
    yaxis: axisFor("", [""]),
  });
}
