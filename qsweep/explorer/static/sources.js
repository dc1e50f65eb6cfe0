// Where answers come from: the study in the editor, a result on the server, or one in this file.

const embedded = element("embedded") && JSON.parse(element("embedded").textContent);
const KEPT_ANSWERS = 200;
const keptAnswers = new Map();

async function call(path, options = {}) {
  const token = element("token").value;
  const headers = { ...options.headers, ...(token && { Authorization: `Bearer ${token}` }) };
  const response = await fetch(path, { ...options, headers }).catch(() => {
    throw new Error("The server does not answer. Start it again, and reload this page.");
  });
  if (response.status === 401) element("token-field").hidden = false;
  if (response.ok) return response;
  const { error, line } = await response.json();
  throw Object.assign(new Error(error), { line });
}

const json = async (path, options) => (await call(path, options)).json();
const post = (path, body) =>
  json(path, {
    method: "POST",
    body: JSON.stringify(body),
    headers: { "Content-Type": "application/json" },
  });

function describe({ study, result }) {
  if (embedded) return embedded.description;
  return result
    ? json(`explore/results/${encodeURIComponent(result)}`)
    : post("explore/description", { study });
}

async function ask(question, asker) {
  if (embedded) return fromThisFile(question);
  const key = JSON.stringify(question);
  if (keptAnswers.has(key)) return keptAnswers.get(key);
  const path = question.result
    ? `explore/results/${encodeURIComponent(question.result)}`
    : "explore/answer";
  const answer = await post(path, { ...question, asker });
  keptAnswers.set(key, answer);
  if (keptAnswers.size > KEPT_ANSWERS) keptAnswers.delete(keptAnswers.keys().next().value);
  return answer;
}

function fromThisFile({ metrics, axes, values }) {
  const isSampled = Object.keys(axes).some((name) => parameterNamed(name).sampled);
  const frames = metrics.map((metric) => {
    const frame = embedded.frames[metric];
    const tests = Object.entries(frame.parameters).flatMap(([name, column]) => {
      if (name in axes) return parameterNamed(name).sampled ? [] : [[column, new Set(axes[name])]];
      return name in values && !(isSampled && name === "point")
        ? [[column, new Set([values[name]])]]
        : [];
    });
    return taken(
      frame,
      placesIn(frame, (at) => tests.every(([column, allowed]) => allowed.has(column[at]))),
    );
  });
  return { ...frames[0], metrics: Object.assign({}, ...frames.map((each) => each.metrics)) };
}
