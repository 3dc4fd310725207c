// Keeps the page up to date, and works its filter. The page is complete without this.
const EVERY_MS = 5000, UNSEEN_EVERY_MS = 60000, WAIT_MS = 9000;
const byId = (id) => document.getElementById(id);

// Changes only what differs, so that what is open, selected or typed stays so.
function follow(old, fresh) {
  if (old.isEqualNode(fresh)) return;
  if (!old.attributes) return void (old.nodeValue = fresh.nodeValue);
  for (const name of new Set([...old.getAttributeNames(), ...fresh.getAttributeNames()])) {
    if (name == "open" || name == "hidden") continue;
    if (fresh.hasAttribute(name)) old.setAttribute(name, fresh.getAttribute(name));
    else old.removeAttribute(name);
  }
  const children = [...fresh.childNodes], ids = new Set(children.map((child) => child.id));
  for (const child of [...old.children]) if (child.id && !ids.has(child.id)) child.remove();
  let next = old.firstChild;
  for (const child of children) {
    const twin = child.id ? byId(child.id) : next?.nodeName == child.nodeName && !next.id && next;
    if (twin && twin == next) next = next.nextSibling;
    else old.insertBefore(twin || child, next);
    if (twin) follow(twin, child);
  }
  while (old.childNodes.length > children.length) old.lastChild.remove();
}

function filter() {
  const field = byId("filter"), words = (field?.value ?? "").toLowerCase().split(" ");
  if (field) field.hidden = false;
  for (const disk of document.querySelectorAll(".disk")) {
    const text = `${disk.dataset.names} ${disk.firstElementChild.textContent}`.toLowerCase();
    disk.hidden = !words.every((word) => text.includes(word));
  }
}

function reveal(hash) {
  const disk = hash && byId(hash.slice(1));
  if (!disk) return;
  if (disk.hidden) byId("filter").value = "";
  filter();
  disk.open = true;
}

async function refresh() {
  try {
    const options = { headers: { Accept: "text/html" }, signal: AbortSignal.timeout(WAIT_MS) };
    const text = await (await fetch(location.href, options)).text();
    const fresh = new DOMParser().parseFromString(text, "text/html");
    follow(byId("live"), fresh.getElementById("live")); // a proxy's page of error has no such part
    if (fresh.body.dataset.version != document.body.dataset.version) location.reload();
    document.title = fresh.title;
    document.body.classList.remove("gone");
    filter();
  } catch {
    document.title = "scrubd does not answer";
    document.body.classList.add("gone");
  }
}

addEventListener("input", filter);
addEventListener("click", (event) => reveal(event.target.hash));
addEventListener("hashchange", () => reveal(location.hash));
filter();
reveal(location.hash);
(async () => {
  for (;;) {
    await new Promise((resume) => {
      document.onvisibilitychange = resume;
      setTimeout(resume, document.hidden ? UNSEEN_EVERY_MS : EVERY_MS);
    });
    await refresh();
  }
})();
