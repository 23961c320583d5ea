// Shared by both status pages. Each defines draw(status), and sets only text, never markup.
const byId = id => document.getElementById(id);

// The daemon counts as not answering when a reply takes this long.
const PATIENCE_MS = 2500;
// A request is given up after this long, in case its connection is dead and a new one would work.
const TIMEOUT_MS = 10000;

// Every element that shows something from the status.
const drawn = new Set();
let lastAnswered = null;

function drawIn(id) {
  drawn.add(byId(id));
  return byId(id);
}

// Takes every value off the page, so that no old one passes for current.
function erase() {
  for (const element of drawn) {
    if (element instanceof HTMLCanvasElement) element.height = 0;
    else element.replaceChildren(element.matches("b, dd, code, span") ? "\u2013" : "");
  }
}

function put(texts) {
  for (const [id, text] of Object.entries(texts)) setText(drawIn(id), text ?? "\u2013");
}

// Text that is set again loses its selection, and an operator may be copying a key.
function setText(element, text) {
  if (element.textContent !== String(text)) element.textContent = text;
}

function fill(id, rows) {
  drawIn(id).replaceChildren(...rows.map(cells => {
    const row = document.createElement("tr");
    for (const cell of cells) row.insertCell().append(cell);
    return row;
  }));
}

function time(seconds) {
  if (seconds == null) return "\u2013";
  if (seconds < 1) return `${Math.round(seconds * 1000)} ms`;
  if (seconds < 120) return `${+seconds.toFixed(seconds < 10 ? 1 : 0)} s`;
  return seconds < 7200 ? `${+(seconds / 60).toFixed(1)} min` : `${+(seconds / 3600).toFixed(1)} h`;
}

function scaled(value, unit) {
  const step = Math.min(4, Math.max(0, Math.floor(Math.log10(value || 1) / 3)));
  return `${+(value / 1000 ** step).toPrecision(3)} ${["", "k", "M", "G", "T"][step]}${unit}`;
}

// A directory's version is the time at which it was made.
const date = version => new Date(version).toLocaleString([], { dateStyle: "medium", timeStyle: "medium" });

const percent = share => `${+(100 * share).toFixed(1)}%`;

function headline(text, isGood) {
  put({ state: text });
  byId("state").className = isGood ? "good" : "bad";
}

function showNoAnswer() {
  erase();
  headline("is not answering", false);
  const since = lastAnswered ? `Its last answer came on ${date(lastAnswered)}. ` : "";
  put({ fault: `${since}It may have stopped, or be out of reach. This page keeps trying.` });
}

async function fetchStatus() {
  const query = new URLSearchParams(new FormData(document.forms[0]));
  const reply = await fetch(`status.json?${query}`, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  // A proxy answers in place of a daemon that has stopped.
  return reply.ok ? reply.json() : null;
}

async function refresh() {
  const overdue = setTimeout(showNoAnswer, PATIENCE_MS);
  const status = await fetchStatus().catch(() => null);
  clearTimeout(overdue);
  setTimeout(refresh, 1000);
  if (!status) return showNoAnswer();
  lastAnswered = Date.now();
  draw(status);
}
refresh();
