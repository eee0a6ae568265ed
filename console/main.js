/* global AbortSignal, URL, document, fetch, history, location, setTimeout, window */
import { html, show } from "./dom.js";
import {
  charts,
  figures,
  inProgress,
  participants,
  recentlyFinished,
  serverLine,
  stuckCards,
  verdictOf,
} from "./panels.js";
import { transactionCard } from "./transaction.js";

const POLL_MS = 1000;
const TIMEOUT_MS = 5000;

const search = document.getElementById("search");
let latest;

async function ask(path) {
  // Relative to the page, without the user name and password that its address may hold.
  const url = new URL(path, location.origin + location.pathname);
  const response = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Error((await response.text()).trim());
  return response.json();
}

function showVerdict([tone, headline, detail]) {
  show("verdict", html("div", { class: `verdict ${tone}` }, html("strong", {}, headline), html("span", {}, detail)));
  document.title = `${headline} · Unanim`;
}

async function refresh() {
  try {
    latest = await ask("api/overview");
  } catch (error) {
    const since = latest ? `What follows is from ${new Date(latest.now).toLocaleTimeString()}.` : "";
    document.body.classList.add("stale");
    return showVerdict(["bad", "No answer from the server", `${error.message}. ${since}`]);
  }
  document.body.classList.remove("stale");
  showVerdict(verdictOf(latest));
  show("server", serverLine(latest));
  show("stuck", stuckCards(latest, wantedId()));
  show("figures", figures(latest));
  show("charts", charts(latest));
  // A standby knows of no transaction, which must not read as there being none.
  show("participants", latest.census && participants(latest));
  show("progress", latest.census && inProgress(latest));
  show("finished", latest.census && recentlyFinished(latest));
  await lookUp();
}

function wantedId() {
  return search.value.trim().replace(/^(['"])(.*)\1$/, "$2");
}

async function lookUp() {
  const id = wantedId();
  if (id === "" || !latest) return show("found");
  const result = await ask(`api/transaction?id=${encodeURIComponent(id.toWellFormed())}`).then(
    (report) => transactionCard(report, latest),
    (error) => html("p", { class: "panel" }, error.message),
  );
  if (id === wantedId()) show("found", html("h2", {}, "Looked up"), result);
}

function followLink() {
  search.value = location.hash.slice(1);
  window.scrollTo(0, 0);
  void lookUp();
}

async function poll() {
  try {
    if (!document.hidden || !latest) await refresh();
  } finally {
    setTimeout(poll, POLL_MS);
  }
}

search.addEventListener("input", () => {
  // Or else a click on the link that was followed last would change nothing.
  if (location.hash !== "") history.replaceState(null, "", location.href.split("#")[0]);
  void lookUp();
});
window.addEventListener("hashchange", followLink);
followLink();
void poll();
