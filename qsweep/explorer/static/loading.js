// Keep a part of the page up to date, with one request under way at a time.

const SLOW_MILLISECONDS = 150;
// A request that is this old when a slider moves is replaced. A younger one is awaited.
const PATIENCE_MILLISECONDS = 1000;
const PIECE_SECONDS = 0.5;
// A slow view gets fewer points, so that it is complete in about this time.
const VIEW_SECONDS = 20;
const FEWEST_POINTS = 7;

class Lane {
  // `work` gets a task: whether it `isCurrent`, how to `ask`, and how to `show` what it has.
  constructor(id, work) {
    Object.assign(this, {
      id,
      work,
      asker: `${id} ${Math.random()}`,
      wanted: 0,
      started: 0,
      since: null,
    });
  }

  update() {
    const { classList } = element(this.id);
    this.wanted += 1;
    if (!classList.contains("busy")) {
      this.slowTimer = setTimeout(() => classList.add("slow"), SLOW_MILLISECONDS);
      element(this.id).querySelector("progress").removeAttribute("value");
    }
    classList.add("busy", "stale");
    clearTimeout(this.timer);
    if (this.since === null) this.start();
    else
      this.timer = setTimeout(
        () => this.start(),
        this.since + PATIENCE_MILLISECONDS - performance.now(),
      );
  }

  async start() {
    const box = element(this.id);
    const turn = (this.started = this.wanted);
    clearTimeout(this.timer);
    this.since = performance.now();
    const task = {
      isCurrent: () => turn === this.wanted,
      ask: (question) => ask(question, this.asker),
      show: async (draw, share = 1) => {
        if (turn !== this.started) return;
        box.querySelector("progress").value = share;
        await draw();
        if (box.classList.contains("failed") && soundStudy === state.study) markLine(null);
        box.classList.remove("stale", "failed");
        element(`${this.id}-error`).textContent = "";
      },
    };
    try {
      await (this.working = this.work(task));
    } catch (error) {
      if (task.isCurrent()) {
        box.classList.add("failed");
        element(`${this.id}-note`).textContent = "";
        element(`${this.id}-error`).textContent = error.message;
        if (error.line) markLine(error.line);
      }
    }
    if (turn !== this.started) return;
    this.since = null;
    if (!task.isCurrent()) return this.start();
    clearTimeout(this.slowTimer);
    box.classList.remove("busy", "slow");
    box.dispatchEvent(new Event("settled"));
  }
}

async function wholeFrame(task, question) {
  const frame = await task.ask(question);
  if (!frame.seconds) return frame;
  const advice = question.approximate
    ? "Run it as a job."
    : "Allow approximations, or run it as a job.";
  throw new Error(`One design would take about ${shown(frame.seconds)} s. ${advice}`);
}

// The frame, at once if it is quick. Otherwise `draw` gets ever more of it, until the task is out of date.
async function loadFrame(task, question, draw) {
  const first = await task.ask({ ...question, seconds: PIECE_SECONDS });
  if (!first.seconds) {
    await task.show(() => draw(first));
    return first;
  }
  const pieces = piecesOf(question.axes, first.seconds);
  const frames = [];
  for (const axes of pieces) {
    if (!task.isCurrent()) return null;
    frames.push(await wholeFrame(task, { ...question, axes }));
    await task.show(() => draw(joined(frames)), frames.length / pieces.length);
  }
  return joined(frames);
}

function piecesOf(axes, seconds) {
  const names = Object.keys(axes);
  const lists = Object.values(axes);
  const perPoint = seconds / lists.reduce((count, each) => count * each.length, 1);
  const long = lists.filter((each) => each.length > FEWEST_POINTS).length;
  const share = Math.min(VIEW_SECONDS / seconds, 1) ** (1 / Math.max(long, 1));
  let room = Math.max(Math.floor(PIECE_SECONDS / perPoint), 1);
  let pieces = [{}];
  for (const [at, all] of lists.entries()) {
    const kept =
      typeof all[0] === "number"
        ? spread(all, Math.max(Math.floor(all.length * share), FEWEST_POINTS))
        : all;
    const values = coarseToFine(kept);
    const size = Math.min(room, values.length);
    const groups = indices(Math.ceil(values.length / size)).map((group) =>
      inOrder(values.slice(group * size, (group + 1) * size)),
    );
    pieces = pieces.flatMap((piece) => groups.map((group) => ({ ...piece, [names[at]]: group })));
    room = Math.max(Math.floor(room / values.length), 1);
  }
  return pieces;
}

// The ends first, then the middle, and so on.
function coarseToFine(values) {
  const order = [0, values.length - 1];
  for (let parts = 2; parts < 2 * values.length; parts *= 2) {
    for (let at = 1; at < parts; at += 2)
      order.push(Math.round((at * (values.length - 1)) / parts));
  }
  return distinct(order).map((at) => values[at]);
}
