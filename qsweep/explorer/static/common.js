// Whatever comes from a study is set as text, never as markup.

const element = (id) => document.getElementById(id);

function make(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Plotly reads a little HTML in every label.
const plain = (text) => String(text).replace(/[&<>]/g, (sign) => `&#${sign.charCodeAt(0)};`);

function shown(value) {
  if (typeof value !== "number") return value ?? "";
  if (value && (Math.abs(value) < 1e-4 || Math.abs(value) >= 1e9)) return value.toExponential(2);
  return String(Math.abs(value) >= 1000 ? Math.round(value) : Number(value.toPrecision(4)));
}

const setting = (name, value) => `${name} = ${shown(value)}`;
const counted = (count) => count.toLocaleString("en");
const distinct = (values) => [...new Set(values)];
const indices = (count) => Array.from({ length: count }, (_, at) => at);
const inOrder = (values) => (typeof values[0] === "number" ? values.sort((a, b) => a - b) : values);

function spread(values, most) {
  if (values.length <= most) return values;
  return indices(most).map((at) => values[Math.round((at * (values.length - 1)) / (most - 1))]);
}

function nearest(values, wanted) {
  if (typeof values[0] !== "number") return values.includes(wanted) ? wanted : values[0];
  return values.reduce((best, each) =>
    Math.abs(each - wanted) < Math.abs(best - wanted) ? each : best,
  );
}

// `entries` are names, or pairs of a value and its words. An open menu is left alone if it can be.
function fill(id, entries, chosen) {
  const menu = element(id);
  const pairs = entries.map((each) => (Array.isArray(each) ? each : [each, each]));
  if (menu.dataset.entries !== JSON.stringify(pairs)) {
    menu.dataset.entries = JSON.stringify(pairs);
    menu.replaceChildren(...pairs.map(([value, words]) => new Option(words, value)));
  }
  menu.value = pairs.some(([value]) => value === chosen) ? chosen : pairs[0]?.[0];
  return menu.value;
}

function download(blob, name) {
  const link = make("a", { href: URL.createObjectURL(blob), download: name });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}

function debounced(action, milliseconds) {
  let timer;
  return () => {
    clearTimeout(timer);
    timer = setTimeout(action, milliseconds);
  };
}

// All that the user has chosen, which is what a link holds.
const freshState = () => ({
  study: "",
  result: null,
  approximate: true,
  values: {},
  ranges: {},
  pin: null,
  view: "curves",
  goals: null,
  logY: false,
});
let state = freshState();
// The description of the study or the result, from the server.
let info = null;
