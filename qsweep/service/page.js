"use strict";
// Whatever comes from a study is set as text, never as markup.

const element = (id) => document.getElementById(id);
const rows = new Map();
let examples = {};
let shown = null;
let awaited = null;
let plotsAsked = 0;

async function call(path, options = {}) {
  const token = element("token").value;
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch(path, { ...options, headers });
  if (response.status === 401) element("token-field").hidden = false;
  if (!response.ok) throw new Error((await response.json()).error);
  return response;
}

const json = async (path, options) => (await call(path, options)).json();

function say(text, isError = false) {
  element("message").textContent = text;
  element("message").className = isError ? "error" : "";
}

const reporting = (action) => async () => {
  try {
    await action();
  } catch (error) {
    say(error.message, true);
  }
};

function fill(id, names, blank) {
  const options = names.map((name) => new Option(name, name));
  element(id).replaceChildren(...(blank ? [new Option(blank, "")] : []), ...options);
}

function rowFor(job) {
  const row = document.createElement("tr");
  const [title, progress, , actions] = [0, 1, 2, 3].map(() => row.insertCell());
  title.textContent = job.title || job.id;
  progress.append(Object.assign(document.createElement("progress"), { max: job.points }));
  const buttons = {
    Show: () => show(job),
    Cancel: () => call(`jobs/${job.id}/cancel`, { method: "POST" }),
    Delete: () => confirm("Delete this job and its result?") && call(`jobs/${job.id}`, { method: "DELETE" }),
  };
  for (const [textContent, action] of Object.entries(buttons)) {
    const onclick = reporting(action);
    actions.append(Object.assign(document.createElement("button"), { textContent, onclick }));
  }
  return row;
}

async function refresh() {
  const jobs = await json("jobs");
  for (const [id, row] of rows) {
    if (jobs.some((job) => job.id === id)) continue;
    row.remove();
    rows.delete(id);
    if (shown === id) element("result").hidden = true;
  }
  for (const job of jobs.reverse()) {
    if (!rows.has(job.id)) element("jobs").prepend(rows.set(job.id, rowFor(job)).get(job.id));
    const [, progress, state, actions] = rows.get(job.id).cells;
    const count = `${job.done.toLocaleString("en")} of ${job.points.toLocaleString("en")} points`;
    progress.firstChild.value = job.done;
    state.textContent = `${job.state}, ${job.error || count}`;
    actions.children[0].disabled = !job.done;
    actions.children[1].disabled = !["queued", "running"].includes(job.state);
    if (job.id === awaited && job.state === "done") {
      awaited = null;
      await show(job);
    }
  }
  element("no-jobs").hidden = jobs.length > 0;
}

async function show(job) {
  const { variables, parameters, attributes } = await json(`jobs/${job.id}/outline`);
  shown = job.id;
  const quality = attributes.exact ? "exact" : `approximate: ${attributes.approximation}`;
  const failures = JSON.parse(attributes.failures).map((each) => `${each.points} ${each.status}: ${each.cause}`);
  element("result-title").textContent = job.title || job.id;
  element("summary").textContent = [`${attributes.method} (${quality})`, ...failures].join("\n");
  fill("metric", Object.keys(variables).sort(), "automatic");
  fill("x", parameters, "automatic");
  fill("by", parameters, "automatic");
  element("result").hidden = false;
  await draw();
}

async function draw() {
  const chosen = ["metric", "x", "by"].map((id) => [id, element(id).value]).filter(([, value]) => value);
  const query = new URLSearchParams([...chosen, ["log", element("log").checked]]);
  const turn = ++plotsAsked;
  const picture = await call(`jobs/${shown}/plot?${query}`).then((each) => each.blob(), (error) => error);
  if (turn !== plotsAsked) return;
  const failed = picture instanceof Error;
  URL.revokeObjectURL(element("plot").src);
  if (!failed) element("plot").src = URL.createObjectURL(picture);
  element("plot").hidden = failed;
  element("plot-error").textContent = failed ? picture.message : "";
}

async function download(format) {
  const file = await (await call(`jobs/${shown}/result?format=${format}`)).blob();
  const link = document.createElement("a");
  link.href = URL.createObjectURL(file);
  link.download = `${shown}.${format === "zarr" ? "zip" : format}`;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}

function send(path) {
  say("Checking\u2026");
  return json(path, { method: "POST", body: element("study").value });
}

const start = reporting(async () => {
  examples = await json("examples");
  fill("example", Object.keys(examples), "Choose an example");
  say("");
});

element("example").onchange = ({ target }) => {
  if (target.value) element("study").value = examples[target.value];
};
element("check").onclick = reporting(async () => {
  const { points, method, reason } = await send(`check?approximate=${element("approximate").checked}`);
  say(`${points.toLocaleString("en")} points by ${method}: ${reason}`);
});
element("submit").onclick = reporting(async () => {
  awaited = (await send(`jobs?approximate=${element("approximate").checked}`)).id;
  say("Submitted.");
});
element("token").onchange = start;
element("choices").onchange = draw;
for (const button of element("downloads").children) button.onclick = reporting(() => download(button.value));

start();
(async function poll() {
  await reporting(refresh)();
  setTimeout(poll, 700);
})();
