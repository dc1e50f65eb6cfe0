// Whole sweeps, which the server runs and stores.

const FORMATS = [
  ["", "Download"],
  ["csv", "CSV"],
  ["parquet", "Parquet"],
  ["nc", "NetCDF"],
  ["zarr", "Zarr"],
];
const POLL_MILLISECONDS = 700;
const jobRows = new Map();

const reportingJobs = (action) => async () => {
  try {
    await action();
  } catch (error) {
    Object.assign(element("job-message"), { textContent: error.message, className: "error" });
  }
};

function browse(job) {
  keptAnswers.clear();
  state = { ...freshState(), study: state.study, approximate: state.approximate, result: job.id };
  return load();
}

function rowFor(job) {
  const actions = {
    Browse: () => browse(job),
    Cancel: () => call(`jobs/${job.id}/cancel`, { method: "POST" }),
    Delete: () =>
      confirm("Delete this job and its result?") && call(`jobs/${job.id}`, { method: "DELETE" }),
  };
  const buttons = Object.entries(actions).map(([words, action]) =>
    make("button", { onclick: reportingJobs(action) }, words),
  );
  const formats = make(
    "select",
    { ariaLabel: "Download" },
    ...FORMATS.map(([value, words]) => new Option(words, value)),
  );
  formats.onchange = reportingJobs(async () => {
    const format = formats.value;
    formats.value = "";
    const file = await (await call(`jobs/${job.id}/result?format=${format}`)).blob();
    download(file, `${job.id}.${format === "zarr" ? "zip" : format}`);
  });
  const cells = [
    [job.title || job.id],
    [make("progress", { max: job.points })],
    [],
    [...buttons, formats],
  ];
  return make("tr", {}, ...cells.map((each) => make("td", {}, ...each)));
}

async function listJobs() {
  const jobs = await json("jobs");
  for (const [id, row] of jobRows) {
    if (jobs.some((job) => job.id === id)) continue;
    row.remove();
    jobRows.delete(id);
  }
  for (const job of jobs.reverse()) {
    if (!jobRows.has(job.id)) element("jobs").prepend(jobRows.set(job.id, rowFor(job)).get(job.id));
    const [, progress, words, actions] = jobRows.get(job.id).cells;
    const [browsing, cancelling, , formats] = actions.children;
    progress.firstChild.value = job.done;
    words.textContent = `${job.state}, ${job.error || `${counted(job.done)} of ${counted(job.points)} points`}`;
    browsing.disabled = formats.disabled = !job.done;
    cancelling.disabled = !["queued", "running"].includes(job.state);
  }
}

async function pollJobs() {
  if (state.view === "jobs") await reportingJobs(listJobs)();
  setTimeout(pollJobs, POLL_MILLISECONDS);
}

element("submit").onclick = reportingJobs(async () => {
  Object.assign(element("job-message"), { textContent: "Checking\u2026", className: "" });
  await json(`jobs?approximate=${state.approximate}`, { method: "POST", body: state.study });
  element("job-message").textContent = "";
  await listJobs();
});
element("back").onclick = () => {
  state = {
    ...freshState(),
    study: state.study || examples.terminals,
    approximate: state.approximate,
  };
  load();
};
