// One job: its progress while it runs, and then its result.

import { get, post, send } from "./api.js";
import { $, counted, html, pause, say, short, table } from "./dom.js";
import { explore } from "./explorer.js";
import { holdsModelOf } from "./form.js";
import { legend, plot } from "./plot.js";

let views = 0;

export const leaveJob = () => ++views;

export async function showJob(id, onChange) {
  const [view, route] = [leaveJob(), `jobs/${encodeURIComponent(id)}`];
  const isShown = () => view === views;
  for (const part of ["live", "explorer", "figures", "cancel", "again", "delete"]) $(part).hidden = true;
  for (const part of ["job-name", "state", "job-problem", "activity", "downloads"]) say($(part), "");
  for (const part of ["summary", "figures"]) $(part).replaceChildren();
  $("state").className = "";
  $("cancel").onclick = guarded(() => post(`${route}/cancel`));
  $("again").onclick = () => (location.hash = "");
  $("delete").onclick = guarded(async () => {
    if (!confirm("Delete this job and its result?")) return;
    await send("DELETE", route);
    location.hash = "";
  });

  const history = { after: 0, phase: "starting", steps: [] };
  for (; isShown(); await pause(400)) {
    let job, progress;
    try {
      job = await get(route);
      progress = await get(`${route}/progress?after=${history.after}`);
    } catch (error) {
      if (error.status !== 404) continue; // the list of jobs reports a lost connection
      return isShown() && say($("job-problem"), "There is no such job. It may have been deleted.");
    }
    if (!isShown()) return;
    if ($("state").textContent !== job.state) onChange();
    showState(job);
    showProgress(job, progress, history);
    if (job.ended) return guarded(() => showResult(job, route, isShown))();
  }
}

const guarded = (action) => () => action().catch((error) => say($("job-problem"), error.message));

function showState(job) {
  say($("job-name"), job.name);
  say($("state"), job.state);
  say($("job-problem"), job.message ?? "");
  $("state").className = `state ${job.state}`;
  if (job.ended && document.activeElement === $("cancel")) $("job-name").focus();
  $("cancel").hidden = Boolean(job.ended);
  $("delete").hidden = !job.ended;
}

function showProgress(job, { events, next }, history) {
  history.after = next;
  for (const event of events) {
    if (event.phase) history.phase = event.phase;
    else if (event.step > history.steps.at(-1)?.step) history.steps.push(event);
    else history.steps = [event]; // another iteration has begun
  }
  const seconds = Math.max(0, Math.round((Date.now() - Date.parse(job.started)) / 1000));
  const activity = {
    queued: "Waiting for free cores. You can close this page and come back.",
    running: `Running for ${seconds} s: ${history.phase}`,
  };
  say($("activity"), activity[job.state] ?? "");
  const { steps } = history;
  if (!events.length || !steps.length) return;
  const [last, x] = [steps.at(-1), steps.map((event) => event.step)];
  const curves = ["residual", "goal"].map((part) => ({ x, y: steps.map((event) => event[part]) }));
  const residual = last.residual === null ? "not finite" : short(last.residual);
  $("convergence").replaceChildren(
    plot("Convergence", curves, { label: "step" }, { label: "residual", log: true }),
    legend([`${last.solver}, step ${last.step}: ${residual}`, "goal"]),
  );
  $("live").hidden = false;
}

async function showResult(job, route, isShown) {
  $("again").hidden = !(await holdsModelOf(job.request));
  const file = (name) => send("GET", `${route}/files/${name}`);
  const names = Object.keys(job.files).sort((a, b) => (b === "rom.mat") - (a === "rom.mat"));
  $("downloads").replaceChildren(
    ...names.map((name, index) => {
      const button = html("button", { class: index ? "" : "primary" }, index ? "" : "Download ", name);
      button.onclick = guarded(async () => save(await (await file(name)).blob(), name));
      return button;
    }),
  );
  const hasPage = "report.html" in job.files;
  if (!names.length) return;
  const text = await (await file(hasPage ? "report.html" : "report.json")).text();
  if (!isShown()) return;
  if (hasPage) showReport(text);
  else $("summary").append(html("dl", {}, ...table(overview(JSON.parse(text)))));
  $("linearized").hidden = !("nonlinear.json" in job.files);
  if (!hasPage || "parametric.json" in job.files) await explore(route, isShown);
}

function save(blob, name) {
  const href = URL.createObjectURL(blob);
  html("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

// The report has escaped its text, and this page's policy would run no script of it anyway.
function showReport(text) {
  const report = new DOMParser().parseFromString(text, "text/html");
  const parts = { summary: "body > .box, body > dl", figures: ".plots" };
  for (const [id, selector] of Object.entries(parts)) {
    const host = $(id).appendChild(html("div"));
    const style = report.querySelector("style").cloneNode(true);
    host.attachShadow({ mode: "open" }).append(style, ...report.querySelectorAll(selector));
  }
  $("figures").hidden = false;
  $("live").hidden = true;
}

function overview(report) {
  const bound = report.error_bound;
  return [
    ["Order", `${report.order}, from ${counted(report.n, "state")}`],
    ["Method", report.method],
    ["Stable", report.stable ? "yes" : "no"],
    ["Error bound", bound === null ? "none known" : `${short(bound)} (${report.bound_kind})`],
    ["Time", `${short(report.seconds)} s on ${counted(report.ranks, "rank")}`],
    ...report.warnings.map((warning) => ["Warning", warning]),
  ];
}
