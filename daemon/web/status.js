// Shared by both status pages. Each defines draw(status), and sets only text, never markup.
const byId = id => document.getElementById(id);

function put(texts) {
  for (const [id, text] of Object.entries(texts)) byId(id).textContent = text ?? "\u2013";
}

function fill(id, rows) {
  byId(id).replaceChildren(...rows.map(cells => {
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

async function refresh() {
  const status = await fetch(`status.json?${new URLSearchParams(new FormData(document.forms[0]))}`)
    .then(reply => reply.json()).catch(() => null);
  setTimeout(refresh, 1000);
  if (status) draw(status);
  else headline("is not answering", false);
}
refresh();
