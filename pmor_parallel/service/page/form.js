// A new job: the model, what was understood of it, and the accuracy.

import { post, send, upload } from "./api.js";
import { $, counted, html, say, short, table } from "./dom.js";
import { field, number, valueOf } from "./options.js";

const GOALS = [
  { text: "an error of 1% of the peak gain", option: "rtol", value: 1e-2 },
  { text: "an error of 0.01% (usual)", isUsual: true },
  { text: "an error of 0.0001%", option: "rtol", value: 1e-6 },
  { text: "another relative error…", option: "rtol", asks: "Error over the peak gain", hint: "1e-3" },
  { text: "an absolute error…", option: "tol", asks: "Largest error", hint: "1e-3" },
  { text: "a number of states…", option: "order", asks: "States", hint: "20" },
];
const ANSWERS = { true: "yes", false: "no", null: "not known" };

let service;
// The chosen model, as the promise of a request's part. An answer about an earlier one is dropped.
let chosen = null;
let inspections = 0;

export function setUpForm(description) {
  service = description;
  const { cores, max_upload } = service.limits;
  $("size-limit").textContent = `Up to ${max_upload.toLocaleString("en")} MiB.`;
  $("core-limit").textContent = `(up to ${cores})`;
  $("ranks").max = cores;
  $("example").replaceChildren(
    html("option", { value: "" }, "choose…"),
    ...service.examples.map((name) => html("option", { value: name }, name.split(":")[1])),
  );
  $("goal").replaceChildren(...GOALS.map((goal) => html("option", {}, goal.text)));
  $("goal").selectedIndex = GOALS.findIndex((goal) => goal.isUsual);
  const others = Object.keys(service.options).filter((n) => !GOALS.some((g) => g.option === n));
  $("options").replaceChildren(...others.map((name) => field(name, service.options[name])));
  showFields();

  $("files").onchange = () => chooseFiles([...$("files").files]);
  $("example").onchange = () => $("example").value && choose({ model: $("example").value });
  $("goal").onchange = showFields;
  $("options").onchange = () => {
    showFields();
    if (chosen) inspect();
  };
  $("new").onsubmit = submit;
  document.ondragover = (event) => {
    event.preventDefault();
    $("drop").classList.add("over");
  };
  document.ondragleave = () => $("drop").classList.remove("over");
  document.ondrop = (event) => {
    event.preventDefault();
    $("drop").classList.remove("over");
    location.hash = "";
    chooseFiles([...event.dataTransfer.files], [...event.dataTransfer.items]);
  };
}

function showFields() {
  const goal = GOALS[$("goal").selectedIndex];
  $("amount-field").hidden = !goal.asks;
  $("amount").required = Boolean(goal.asks);
  $("amount").placeholder = goal.hint ?? "";
  $("amount-name").textContent = goal.asks ?? "";
  const choice = $("new").elements.method;
  const method = service.methods[choice.value || service.options.method.default];
  choice.nextSibling.textContent = method.summary;
  for (const input of $("options").querySelectorAll("[name]")) {
    input.parentNode.hidden = !method.options.includes(input.name);
  }
}

function options() {
  const values = {};
  for (const input of $("options").querySelectorAll("label:not([hidden]) [name]")) {
    const text = input.value.trim();
    if (text) values[input.name] = valueOf(text, service.options[input.name]);
  }
  const goal = GOALS[$("goal").selectedIndex];
  const amount = goal.value ?? number($("amount").value.trim());
  if (goal.option && amount !== "") values[goal.option] = amount;
  return values;
}

function chooseFiles(files, dropped = []) {
  if (!files.length) return;
  $("example").value = $("files").value = "";
  choose(uploaded(files, dropped.some((item) => item.webkitGetAsEntry()?.isDirectory)));
}

async function uploaded(files, hasFolder) {
  if (hasFolder) throw new Error("That is a folder. Drop the files in it, or a .zip of it.");
  const size = files.reduce((sum, file) => sum + file.size + 512, 0) / 2 ** 20;
  const limit = service.limits.max_upload;
  if (size > limit) throw new Error(`That is ${short(size)} MiB, over the limit of ${limit}. Zip it.`);
  const stored = await upload(files, (share) =>
    say($("reading"), `Uploading… ${Math.round(100 * share)}%`));
  const manifests = stored.files.filter((name) => /\.toml$/i.test(name));
  const main = [stored.files, manifests].find((names) => names.length === 1);
  return { upload: stored.id, model: main?.[0] ?? "" };
}

function choose(model) {
  chosen?.then((old) => old.upload && send("DELETE", `uploads/${old.upload}`)).catch(() => {});
  chosen = Promise.resolve(model);
  inspect();
}

async function inspect() {
  const turn = ++inspections;
  const show = (status, problem, rows) => {
    if (turn !== inspections) return;
    say($("reading"), status);
    say($("model-problem"), problem);
    $("facts").replaceChildren(...table(rows));
  };
  say($("submit-problem"), "");
  show("", "", []);
  try {
    const model = await chosen;
    show("Reading the model…", "", []);
    await new Promise((done) => setTimeout(done, 300)); // arrow keys pass over many examples
    if (turn !== inspections) return;
    const facts = await post("inspect", { ...model, options: options() });
    show("This is what was understood:", "", understood(facts, model.model));
  } catch (error) {
    show("", error.message, []);
  }
}

function understood(facts, name) {
  const sizes = [[facts.n, "state"], [facts.inputs, "input"], [facts.outputs, "output"]];
  const ranges = Object.entries(facts.parameters ?? {}).map(
    ([parameter, [low, high]]) => `${parameter} from ${short(low)} to ${short(high)}`);
  return [
    ["Model", name],
    ["Size", sizes.map((size) => counted(...size)).join(", ")],
    ["Form", `${facts.form}, ${facts.dt ? `time step ${facts.dt}` : "continuous time"}`],
    ["Damping", facts.damping],
    ["Parameters", ranges.join("; ")],
    ["Stable", ANSWERS[facts.stable]],
    ["Method", `${facts.method ?? "none yet"}: ${facts.reason}`],
    ...(facts.notes ?? []).map((note) => ["Note", note]),
  ].filter(([, text]) => text);
}

let isSubmitting = false;

async function submit(event) {
  event.preventDefault();
  if (isSubmitting) return;
  isSubmitting = true;
  try {
    if (!chosen) throw new Error("Choose a model first: drop a file, or pick an example.");
    const wishes = { options: options(), ranks: +$("ranks").value, report: $("report").checked };
    location.hash = `job=${(await post("jobs", { ...(await chosen), ...wishes })).id}`;
    say($("submit-problem"), "");
  } catch (error) {
    say($("submit-problem"), error.message);
  }
  isSubmitting = false;
}

export async function holdsModelOf(request) {
  const model = await chosen?.catch(() => null);
  return model?.model === request.model && (model.upload ?? null) === request.upload;
}
