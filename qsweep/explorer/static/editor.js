// The study's text: editing, opening and saving it.

let fileName = "study.toml";
let examples = {};

function say(text, isError = false) {
  Object.assign(element("message"), { textContent: text, className: isError ? "error" : "" });
}

function markLine(wrong) {
  const count = element("study").value.split("\n").length;
  const lines = indices(Math.min(count, 5000)).map((at) =>
    make("div", { className: at + 1 === wrong ? "wrong" : "" }, at + 1),
  );
  element("lines").replaceChildren(...lines);
  if (wrong && document.activeElement !== element("study"))
    element("study").scrollTop = lines[wrong - 1].offsetTop - lines[0].offsetTop - 60;
  element("lines").scrollTop = element("study").scrollTop;
}

function sayError(error) {
  say(
    error.line && !/line \d/.test(error.message)
      ? `Line ${error.line}: ${error.message}`
      : error.message,
    true,
  );
  markLine(error.line);
}

async function openStudy({ study, notes = [] }, name) {
  // The link of the old study stays in the browser's history, so that Back returns to it.
  if (state.study) {
    history.replaceState(null, "", await linkToView());
    history.pushState(null, "", location.href);
  }
  fileName = `${name.replace(/\.\w+$/, "")}.toml`;
  state = { ...freshState(), study, approximate: state.approximate };
  if (await load()) say(notes.join("\n"));
}

// Only the values of the parameters change, so that comments and order stay.
function withSliders(text) {
  let table = "";
  const lines = text.split("\n").map((line) => {
    table = line.match(/^\s*\[([^\]]*)\]/)?.[1].trim() ?? table;
    if (table !== "parameters" && !(table === "" && /^\s*parameters\s*=/.test(line))) return line;
    return line.replace(
      /((?:^|[{,])\s*"?([^\s"=]+)"?\s*=\s*)("[^"]*"|'[^']*'|[^\s#,{}]+)/g,
      (whole, start, name) =>
        Object.hasOwn(state.values, name) ? start + JSON.stringify(state.values[name]) : whole,
    );
  });
  return lines.join("\n");
}

const loadEdits = debounced(() => load(), 300);
element("study").oninput = () => {
  state.study = element("study").value;
  markLine(null);
  loadEdits();
};
element("study").onscroll = () => (element("lines").scrollTop = element("study").scrollTop);
element("keep").onclick = () => {
  state.study = withSliders(state.study);
  load();
};
element("save").onclick = () => download(new Blob([element("study").value]), fileName);
element("open").onclick = () => element("file").click();
element("file").onchange = async ({ target }) => {
  const [file] = target.files;
  try {
    if (file)
      await openStudy(await json("explore/file", { method: "POST", body: file }), file.name);
  } catch (error) {
    say(`${file.name}: ${error.message}`, true);
  }
  target.value = "";
};
element("example").onchange = ({ target }) => {
  if (target.value) openStudy({ study: examples[target.value] }, target.value);
  target.value = "";
};
