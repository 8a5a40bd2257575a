// Keeps the page current. Everything that it shows is made, and escaped, by the server.
"use strict";

const POLL_MS = 1000;
const PATIENCE_MS = 5000;
// A click that was meant for the old advice must not accept the new.
const PAUSE_MS = 3000;

const byId = (id) => document.getElementById(id);
const main = () => document.querySelector("main");
const view = () => document.querySelector("nav a[aria-current]").pathname;
let pausedUntil = 0;
let edited = false;

async function fetched(url, patience) {
  const response = await fetch(new URL(url, location.origin), { signal: AbortSignal.timeout(patience) });
  if (!response.ok) throw new Error(response.statusText);
  return new DOMParser().parseFromString(await response.text(), "text/html");
}

function updateButtons() {
  const isStale = document.querySelector(".stale:not([hidden])") !== null;
  for (const button of document.querySelectorAll("[data-decides]")) {
    button.disabled = Date.now() < pausedUntil || (button.id === "accept" && (isStale || edited));
  }
}

function replaceMain(fresh) {
  const old = main();
  const focused = document.activeElement.id;
  old.replaceWith(fresh);
  for (const field of old.querySelectorAll("input[id], select[id]")) {
    const same = byId(field.id);
    if (same) Object.assign(same, { value: field.value, checked: field.checked });
  }
  if (old.dataset.advice && old.dataset.advice !== fresh.dataset.advice && view() !== "/history") {
    pausedUntil = Date.now() + PAUSE_MS;
    edited = false;
    byId("news").textContent = `The advice has changed: this is advice ${fresh.dataset.advice}.`;
    byId("news").hidden = false;
  }
  updateButtons();
  byId(focused)?.focus({ preventScroll: true });
}

async function refresh() {
  try {
    const status = (await fetched("/status", PATIENCE_MS)).getElementById("status");
    byId("status").replaceWith(status);
    byId("lost").hidden = true;
    updateButtons();
    if (status.dataset.version !== main().dataset.version || "pending" in main().dataset) {
      const query = view() === "/try" ? `${location.search || "?"}&outages` : "";
      replaceMain((await fetched(view() + query, 24 * PATIENCE_MS)).querySelector("main"));
    }
  } catch {
    byId("lost").hidden = false;
    updateButtons();
  }
  setTimeout(refresh, POLL_MS);
}

// What is accepted is what was tried, so a selection that has been edited since must be tried again.
document.addEventListener("input", (event) => {
  edited ||= event.target.closest("#selection") !== null;
  updateButtons();
});
refresh();
