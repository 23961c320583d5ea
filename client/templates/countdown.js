// Asks the receiver how the file stands, shows its answer, and opens the file once it has come.
const main = document.querySelector("main");

function show(notice) {
  const fresh = notice.querySelector("main");
  document.title = notice.title;
  delete main.dataset.seconds;
  Object.assign(main.dataset, fresh.dataset);
  for (const id of ["standing", "choices"]) {
    const part = document.getElementById(id);
    const markup = notice.getElementById(id).innerHTML;
    // A button that is replaced while a finger is on it would lose the press.
    if (part.innerHTML !== markup) part.innerHTML = markup;
  }
}

function setAnswering(isAnswering) {
  for (const part of main.children) part.hidden = (part.id === "unanswered") === isAnswering;
  if (!isAnswering) {
    document.title = "The receiver is not answering";
    delete main.dataset.seconds;
  }
}

// Gives whether there is nothing more to wait for.
async function poll() {
  const patience = new AbortController();
  setTimeout(() => patience.abort(), 15000);
  const reply = await fetch(location.href, { headers: { "Bdisk-Countdown": "1" }, cache: "no-store", signal: patience.signal });
  const notice = new DOMParser().parseFromString(await reply.text(), "text/html");
  const isOurs = notice.getElementById("standing") !== null;
  // Any other answer of 502 to 504 comes from a proxy that cannot reach the receiver.
  const isAnswering = isOurs || reply.status < 502 || reply.status > 504;
  setAnswering(isAnswering);
  if (isOurs) show(notice);
  return isAnswering && reply.status !== 503;
}

function openFile() {
  const address = location.href;
  if (!location.hash) return location.reload();
  // A reload would restore this page's scroll position, and going to the same address would only scroll.
  // So go there from another address, in place of this entry of the history.
  history.replaceState(null, "", location.search + (location.search ? "&" : "?") + "bdisk-left");
  location.replace(address);
  history.replaceState(null, "", address);
}

async function follow() {
  const isOver = await poll().catch(() => setAnswering(false));
  if (isOver) openFile();
  else setTimeout(follow, document.hidden ? 3000 : 800);
}

if ("arrived" in main.dataset) openFile();
else setTimeout(follow, 800);

document.addEventListener("click", event => {
  if (event.target.id !== "sooner") return;
  event.preventDefault();
  location.replace(event.target.getAttribute("href") + location.hash);
});
