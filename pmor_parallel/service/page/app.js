// Signing in, the list of jobs, and which view the address stands for.

import { get, token } from "./api.js";
import { $, html, say } from "./dom.js";
import { setUpForm } from "./form.js";
import { leaveJob, showJob } from "./job.js";

const [PAGE_OF_JOBS, MOST_JOBS] = [15, 1000];
let [isSignedIn, listed, limit] = [false, "", PAGE_OF_JOBS];

const inAddress = (name) => new URLSearchParams(location.hash.slice(1)).get(name);

function setSignedIn(value, problem = "") {
  isSignedIn = value;
  $("sign-in").hidden = value;
  $("workspace").hidden = $("sign-out").hidden = !value;
  say($("token-problem"), problem);
  if (value) return;
  leaveJob();
  $("token").focus();
}

function onError(error) {
  if (error.status === 401) setSignedIn(false, "That token is wrong, or has been revoked.");
  else say($("offline"), error.message);
}

async function signIn() {
  if (inAddress("token")) {
    token.set(inAddress("token"));
    history.replaceState(null, "", location.pathname);
  }
  if (!token.get()) return setSignedIn(false);
  try {
    setUpForm(await get("service"));
  } catch (error) {
    return onError(error);
  }
  setSignedIn(true);
  showView();
}

function showView() {
  const id = inAddress("job");
  $("new").hidden = Boolean(id);
  $("job").hidden = !id;
  if (id) showJob(id, listJobs);
  else leaveJob();
  (id ? $("job-name") : $("new").querySelector("h1")).focus();
  scrollTo(0, 0);
  listJobs();
}

async function listJobs() {
  if (!isSignedIn) return;
  const jobs = await get(`jobs?limit=${limit}`).catch(onError);
  if (!jobs) return;
  say($("offline"), "");
  const current = inAddress("job");
  const outline = JSON.stringify([current, jobs.map((job) => [job.id, job.state])]);
  if (outline === listed) return;
  listed = outline;
  const focused = $("jobs").contains(document.activeElement) && document.activeElement.hash;
  $("jobs").replaceChildren(...jobs.map((job) => entry(job, job.id === current)));
  [...$("jobs").querySelectorAll("a")].find((link) => link.hash === focused)?.focus();
  $("no-jobs").hidden = jobs.length > 0;
  $("older").hidden = jobs.length < limit || limit === MOST_JOBS;
}

function entry(job, isCurrent) {
  const when = new Date(job.created).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
  const link = html(
    "a",
    { href: `#job=${job.id}`, "aria-current": isCurrent },
    html("span", {}, job.name),
    html("span", { class: `state ${job.state}` }, job.state),
    html("small", { class: "quiet" }, when),
  );
  return html("li", {}, link);
}

$("sign-in").onsubmit = (event) => {
  event.preventDefault();
  token.set($("token").value);
  signIn();
};
$("sign-out").onclick = () => {
  token.forget();
  location.replace(location.pathname);
};
$("older").onclick = () => {
  limit = Math.min(4 * limit, MOST_JOBS);
  listJobs();
};
onhashchange = () => (inAddress("token") || !isSignedIn ? signIn() : showView());
setInterval(() => document.hidden || listJobs(), 3000);
signIn();
