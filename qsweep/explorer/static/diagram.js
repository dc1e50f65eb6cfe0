// The network, from left to right, with how busy each station is.

const NODE = { width: 104, height: 40, gapX: 40, gapY: 24, margin: 22 };
const MOST_IN_COLUMN = 8;
const MOST_EDGES = 150;
const MOST_LETTERS = 13;

function svg(tag, attributes = {}, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

// A node's column is its distance from where jobs start. The sink comes last.
function layoutOf({ nodes, edges, starts }) {
  const ranks = new Map(starts.map((each) => [each, 0]));
  for (const [node, rank] of ranks) {
    for (const [from, to] of edges) if (from === node && !ranks.has(to)) ranks.set(to, rank + 1);
  }
  const rankOf = (at) =>
    nodes[at].kind === "outside" && nodes[at].name === "sink" ? nodes.length : (ranks.get(at) ?? 0);
  const columns = inOrder(distinct(indices(nodes.length).map(rankOf))).flatMap((rank) => {
    const own = indices(nodes.length).filter((at) => rankOf(at) === rank);
    return indices(Math.ceil(own.length / MOST_IN_COLUMN)).map((at) =>
      own.slice(at * MOST_IN_COLUMN, (at + 1) * MOST_IN_COLUMN),
    );
  });
  const rows = Math.max(...columns.map((each) => each.length));
  const [stepX, stepY] = [NODE.width + NODE.gapX, NODE.height + NODE.gapY];
  const places = [];
  columns.forEach((own, column) =>
    own.forEach(
      (at, row) =>
        (places[at] = {
          x: NODE.margin + column * stepX,
          y: NODE.margin + (row + (rows - own.length) / 2) * stepY,
        }),
    ),
  );
  return {
    places,
    width: columns.length * stepX - NODE.gapX + 2 * NODE.margin,
    height: rows * stepY + NODE.margin + 8,
  };
}

// A way back runs along the bottom, clear of the nodes.
function edgePath(from, to, bottom) {
  const [x0, y0, x1, y1] = [
    from.x + NODE.width,
    from.y + NODE.height / 2,
    to.x,
    to.y + NODE.height / 2,
  ];
  if (x1 > x0)
    return `M${x0},${y0} C${x0 + NODE.gapX / 2},${y0} ${x1 - NODE.gapX / 2},${y1} ${x1},${y1}`;
  return `M${x0},${y0} h6 q6,0 6,6 V${bottom - 6} q0,6 -6,6 H${x1 - 10} q-6,0 -6,-6 V${y1 + 6} q0,-6 6,-6 H${x1}`;
}

function byStation(frame, metric) {
  const totals = new Map();
  for (const { station, values } of frame.metrics[metric] ?? []) {
    if (values[0] !== null) totals.set(station, (totals.get(station) ?? 0) + values[0]);
  }
  return totals;
}

function drawDiagram(frame) {
  element("diagram").hidden = !info.diagram;
  if (!info.diagram) return;
  const { nodes, edges } = info.diagram;
  const { places, width, height } = (info.diagram.layout ??= layoutOf(info.diagram));
  const [loads, jobs] = [byStation(frame, "utilization"), byStation(frame, "queue_length")];
  const queues = nodes.filter((each) => each.kind === "queue");
  const highest = Math.max(...queues.map((each) => loads.get(each.name) ?? 0));
  // Estimates for equal stations differ a little.
  const tie = frame.approximate[0] ? 0.02 : 1e-6;
  const isOverloaded = (name) =>
    frame.reasons[0].startsWith("unstable") &&
    [`'${name}'`, `"${name}"`].some((quoted) => frame.reasons[0].includes(quoted));

  const boxes = nodes.map(({ name, kind }, at) => {
    const load = kind === "queue" ? loads.get(name) : undefined;
    const isBottleneck =
      kind === "queue" && (isOverloaded(name) || (highest > 0 && load >= highest * (1 - tie)));
    const busy =
      load === undefined
        ? isBottleneck
          ? "overloaded"
          : ""
        : `${(100 * load).toFixed(load > 0.99 ? 1 : 0)}% busy`;
    const note =
      {
        queue: busy,
        delay: jobs.has(name) ? `${shown(jobs.get(name))} jobs` : "delay",
        outside: "",
      }[kind] ?? kind;
    const [size, middle] = [
      { width: NODE.width, height: NODE.height, rx: kind === "queue" ? 3 : 18 },
      NODE.width / 2,
    ];
    return svg(
      "g",
      {
        class: `${kind}${isBottleneck ? " bottleneck" : ""}`,
        transform: `translate(${places[at].x},${places[at].y})`,
      },
      svg("title", {}, [name, note, isBottleneck && "the bottleneck"].filter(Boolean).join(", ")),
      svg("rect", { class: "box", ...size }),
      svg("rect", {
        class: "load",
        x: 1.5,
        y: 1.5,
        height: NODE.height - 3,
        width: Math.min(load ?? 0, 1) * (NODE.width - 3),
      }),
      svg(
        "text",
        { x: middle, y: note ? 17 : 24, "font-weight": 600 },
        name.length > MOST_LETTERS ? `${name.slice(0, MOST_LETTERS - 1)}\u2026` : name,
      ),
      svg("text", { x: middle, y: 32 }, note),
      svg("text", { class: "mark", x: middle, y: -5 }, isBottleneck ? "bottleneck" : ""),
    );
  });
  const ways = (edges.length > MOST_EDGES ? [] : edges).map(([from, to, isDashed]) =>
    svg("path", {
      class: "edge",
      d: edgePath(places[from], places[to], height - 14),
      "marker-end": "url(#arrow)",
      "stroke-dasharray": isDashed ? "4 3" : "none",
    }),
  );
  const arrow = svg(
    "marker",
    {
      id: "arrow",
      viewBox: "0 0 8 8",
      refX: 8,
      refY: 4,
      markerWidth: 7,
      markerHeight: 7,
      orient: "auto",
    },
    svg("path", { d: "M0,0 8,4 0,8z", fill: "#8b95a1" }),
  );
  const picture = svg(
    "svg",
    { viewBox: `0 0 ${width} ${height}`, role: "group", "aria-label": "The network" },
    arrow,
    ...ways,
    ...boxes,
  );
  Object.assign(picture.style, { maxWidth: `${width}px`, minWidth: `${0.65 * width}px` });
  element("diagram").replaceChildren(picture);
}
