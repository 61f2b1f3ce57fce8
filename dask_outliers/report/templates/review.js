"use strict";
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const { records, variables } = data;
const STORE = `dask-outliers review ${data.store}`;
const at = { record: 0, variable: 0 };

// Text is only ever added as text, never as markup.
function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// The work: for each cell that was touched, its decision, new value and note.

function stored() {
  try {
    return JSON.parse(localStorage.getItem(STORE)) ?? {};
  } catch {
    return null;
  }
}

let work = stored() ?? {};
let unsaved = false;
// A record is known by its id where it can be, as late returns move the rows.
const uses = new Map();
for (const { identity } of records) uses.set(String(identity), (uses.get(String(identity)) ?? 0) + 1);
const namesake = (record) => !record.identity[0] || uses.get(String(record.identity)) > 1;
const keyOf = (record, j) =>
  JSON.stringify([namesake(record) ? record.row : 0, record.identity, variables[j].name, record.values[j]]);
const entryOf = (record, j) => work[keyOf(record, j)] ?? { decision: "", value: "", note: "" };
const suspectsOf = (record) => Object.keys(record.suspects).map(Number);
const openOf = (record) => suspectsOf(record).filter((j) => !entryOf(record, j).decision);
const isDone = (record) =>
  !openOf(record).length && variables.some((_, j) => entryOf(record, j).decision);

function write(record, j, changes) {
  const entry = { ...entryOf(record, j), ...changes };
  if (!unsaved) work = stored() ?? work; // another tab may have added to it
  work[keyOf(record, j)] = entry;
  try {
    localStorage.setItem(STORE, JSON.stringify(work));
  } catch {
    unsaved = true;
    byId("trouble").textContent = "This browser cannot remember your work. Save before you leave.";
  }
}

// A typed number or label in the form that the file takes, or null if it is none.
function parsed(typed, variable) {
  const text = typed.trim();
  if (variable.labels) {
    const same = variable.labels.find((label) => label.toLowerCase() === text.toLowerCase());
    return variable.labels.includes(text) ? text : (same ?? null);
  }
  const digits = text.replace(/[\s'’]/g, "").replace("−", "-");
  const grouped = /^[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?$/.test(digits); // as this page shows numbers
  const plain = grouped ? digits.replaceAll(",", "") : digits.replace(",", ".");
  const isNumber = /^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i.test(plain) && isFinite(plain);
  return isNumber ? String(Number(plain)) : null;
}

// What is shown

const nameOf = (record) => (record.identity[0] ? record.identity.join(", ") : `Row ${record.row}`);

function percent(share, signed) {
  const size = 100 * Math.abs(share);
  if (size < 1e-7) return "0%";
  if (size < 0.005) return "<0.01%";
  const digits = size.toLocaleString("en", { maximumFractionDigits: size < 1 ? 2 : 1 });
  return `${share < 0 ? "−" : signed ? "+" : ""}${digits}%`;
}

function showErrors() {
  const lines = variables.map((variable) => ({ ...variable }));
  for (const record of records) {
    for (const j of suspectsOf(record).filter((j) => entryOf(record, j).decision)) {
      lines[j].error -= record.suspects[j].error;
      lines[j].moved -= Math.abs(record.suspects[j].error);
    }
  }
  const largest = (j) => variables[j].moved / variables[j].size;
  const order = [...lines.keys()].filter(largest).sort((a, b) => largest(b) - largest(a));
  const row = (line) =>
    element("tr", {},
      element("th", {}, `${line.figure} of ${line.name}`),
      element("td", { className: "n" }, percent(line.error / line.size, true)),
      element("td", { className: "n" }, percent(line.moved / line.size, false)));
  byId("left").querySelector("tbody").replaceChildren(...order.map((j) => row(lines[j])));
}

const items = records.map((record, i) =>
  element("button", { type: "button", tabIndex: -1, onclick: () => visit(i) },
    element("span"), element("span", {}, nameOf(record)), element("span", {}, record.effect)));
byId("list").append(...items.map((item) => element("li", {}, item)));

function showProgress() {
  records.forEach((record, i) => {
    items[i].className = isDone(record) ? "done" : "";
    items[i].firstChild.textContent = isDone(record) ? "✓" : "";
    items[i].ariaCurrent = String(i === at.record);
  });
  byId("progress").textContent = `${records.filter(isDone).length} of ${records.length} decided`;
  showErrors();
}

function valueBox(record, j) {
  const variable = variables[j];
  const entry = entryOf(record, j);
  const box = element("input", { className: "value", placeholder: "New value", value: entry.value });
  const take = () => {
    const value = parsed(box.value, variable);
    box.ariaInvalid = String(value === null && box.value.trim() !== "");
    if (value !== null) write(record, j, { decision: "set", value });
    else if (entryOf(record, j).decision === "set") write(record, j, { decision: "", value: "" });
    box.closest("tr").previousSibling.lastChild.replaceChildren(outcome(record, j));
    showProgress();
    return value !== null;
  };
  box.ariaLabel = `New value of ${variable.name}`;
  box.title = variable.labels ? `One of: ${variable.labels.join(", ")}` : "A number";
  box.oninput = take;
  box.onkeydown = (event) => {
    if (event.key === "Enter" && take()) advance();
  };
  return box;
}

function controls(record, j, width) {
  const suspect = record.suspects[j];
  const entry = entryOf(record, j);
  const button = (label, decision) =>
    element("button", {
      type: "button",
      ariaPressed: String(entry.decision === decision),
      onclick: () => decide(j, entry.decision === decision ? "" : decision),
    }, label);
  const note = element("input", { className: "note", placeholder: "Note", value: entry.note });
  note.ariaLabel = `Note on ${variables[j].name}`;
  note.oninput = () => write(record, j, { note: note.value });
  const actions = element("div", {}, button("Keep", "keep"), valueBox(record, j), note);
  const cell = element("td", { colSpan: width }, actions);
  if (suspect) {
    const range = suspect.range && ` · expected ${suspect.range}`;
    const evidence = element("span", { className: "quiet" }, ` · ${suspect.reason}${range}`);
    cell.prepend(element("p", {}, "Suggested: ", element("ins", {}, suspect.proposal), evidence));
    actions.prepend(button("Accept", "accept"));
  }
  const row = element("tr", { className: "controls" }, element("td"), cell);
  row.dataset.variable = j;
  row.addEventListener("focusin", () => (at.variable = j));
  return row;
}

function outcome(record, j) {
  const { decision, value } = entryOf(record, j);
  const typed = variables[j].labels
    ? value
    : Number(value).toLocaleString("en", { maximumSignificantDigits: 15 });
  const words = { accept: `→ ${record.suspects[j]?.proposal}`, keep: "kept", set: `→ ${typed}` };
  if (record.settled.includes(j) && !decision) return element("small", {}, "decided earlier");
  return element("ins", {}, words[decision] ?? "");
}

function cellRows(record, j) {
  const variable = variables[j];
  const shown = record.shown[variable.column] || "–";
  const own = element("td", { className: "n" }, record.suspects[j] ? element("mark", {}, shown) : shown);
  const cells = record.periods.map((period, k) =>
    period === record.now ? own : element("td", { className: "n past" }, record.history[j][k] || "–"));
  const row = element("tr", { onclick: () => visit(at.record, j) },
    element("th", {}, variable.name), ...(cells.length ? cells : [own]),
    element("td", {}, outcome(record, j)));
  const entry = entryOf(record, j);
  const open = j === at.variable || j in record.suspects || Boolean(entry.decision || entry.note);
  row.classList.toggle("current", j === at.variable);
  row.classList.toggle("open", open);
  return open ? [row, controls(record, j, row.cells.length - 1)] : [row];
}

function showRecord() {
  const record = records[at.record];
  const on = variables[record.on];
  const rank = `Rank ${at.record + 1}, row ${record.row.toLocaleString("en")}.`;
  const named = data.identity.map((name, k) => `${name} ${record.identity[k]}`).join(", ");
  byId("name").textContent = record.identity[0] ? named : nameOf(record);
  byId("effect").textContent = suspectsOf(record).length
    ? `${rank} If the suggestions are right, it puts the ${on.figure} of ${on.name} off by ${record.effect}.`
    : `${rank} The record is odd as a whole, and no single value explains it.`;
  byId("failed").replaceChildren(
    ...record.failed.map((rule) => element("li", {}, "Fails ", element("code", {}, rule))));
  const heading = (period) =>
    element("th", { className: "n" }, period === record.now ? element("mark", {}, period) : period);
  const headings = (record.periods.length ? record.periods : ["Reported"]).map(heading);
  byId("cells").tHead.replaceChildren(
    element("tr", {}, element("th", {}, "Variable"), ...headings, element("th", {}, "Decision")));
  byId("cells").tBodies[0].replaceChildren(...variables.flatMap((_, j) => cellRows(record, j)));
  const checked = new Set(variables.map((variable) => variable.column));
  const others = [...data.columns.keys()].filter((k) => !checked.has(k));
  byId("others").previousElementSibling.hidden = !others.length;
  byId("others").replaceChildren(...others.map((k) =>
    element("div", {}, element("dt", {}, data.columns[k]), element("dd", {}, record.shown[k] || "–"))));
  byId("record").hidden = false;
}

// Moving about, and deciding

const currentControls = () => document.querySelector(`.controls[data-variable="${at.variable}"]`);
const clamp = (place, length) => Math.min(Math.max(place, 0), length - 1);

function visit(i, j) {
  at.record = clamp(i, records.length);
  const record = records[at.record];
  at.variable = clamp(j ?? openOf(record)[0] ?? suspectsOf(record)[0] ?? 0, variables.length);
  showRecord();
  showProgress();
  items[at.record].scrollIntoView({ block: "nearest" });
  currentControls().scrollIntoView({ block: "nearest" });
  currentControls().previousSibling.scrollIntoView({ block: "nearest" });
}

function advance() {
  const next = records.findIndex((record, i) => i >= at.record && !isDone(record));
  next < 0 ? visit(at.record, at.variable) : visit(next);
}

function decide(j, decision) {
  const record = records[at.record];
  if (decision === "accept" && !record.suspects[j]) return;
  write(record, j, { decision, value: "" });
  decision ? advance() : visit(at.record, j);
}

// The file of decisions

// An apostrophe keeps a spreadsheet from taking text for a formula.
function field(text) {
  const live = /^(\s*[=+\-@]|[\t\r])/.test(text) && !/^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i.test(text);
  return `"${live ? "'" : ""}${text.replaceAll('"', '""')}"`;
}

function save() {
  const names = ["variable", "value", "suggested", "label", "suggested_label", "reason",
    "decision", "new_value", "note"].map((name) => data.prefix + name);
  const row = `${data.prefix}row`;
  const lines = [[data.identity.includes(row) ? `${row}_number` : row, ...data.identity, ...names]];
  for (const record of records) {
    variables.forEach((variable, j) => {
      const { decision, value, note } = entryOf(record, j);
      if (!decision && !note) return;
      const { suggested = "", reason = "" } = record.suspects[j] ?? {};
      const pair = [record.values[j] || "(blank)", suggested];
      const cells = variable.labels ? ["", "", ...pair] : [...pair, "", ""];
      lines.push([String(record.row), ...record.identity, variable.name, ...cells, reason,
        decision, value, note]);
    });
  }
  const text = lines.map((line) => `${line.map(field).join(",")}\r\n`).join("");
  const href = URL.createObjectURL(new Blob(["\ufeff", text], { type: "text/csv" }));
  element("a", { href, download: data.file }).click();
}

const focus = (kind) => currentControls().querySelector(kind).select();
const KEYS = {
  a: () => decide(at.variable, "accept"),
  k: () => decide(at.variable, "keep"),
  u: () => decide(at.variable, ""),
  s: () => focus(".value"),
  n: () => focus(".note"),
  arrowup: () => visit(at.record, at.variable - 1),
  arrowdown: () => visit(at.record, at.variable + 1),
  arrowleft: () => visit(at.record - 1),
  arrowright: () => visit(at.record + 1),
};

document.addEventListener("keydown", (event) => {
  const key = event.key.toLowerCase();
  const typing = event.target.matches("input");
  const command = event.ctrlKey || event.metaKey;
  let action = typing || command || event.altKey || !records.length ? null : KEYS[key];
  if (command && key === "s") action = save;
  if (typing && (key === "escape" || (key === "enter" && event.target.matches(".note")))) {
    action = () => visit(at.record, at.variable);
  }
  if (action) {
    event.preventDefault();
    action();
  }
});
byId("save").onclick = save;
addEventListener("beforeunload", (event) => unsaved && event.preventDefault());
addEventListener("storage", () => {
  if (!unsaved) work = stored() ?? work;
  showProgress();
});
if (records.length) visit(Math.max(records.findIndex((record) => !isDone(record)), 0));
