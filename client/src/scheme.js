// Whether the page is light or dark. Many pages go dark without saying so in `color-scheme`, so their text colour tells.

/**
 * Keeps `color-scheme` on the targets in step with the text colour that they inherit.
 * @param {HTMLElement[]} targets
 * @returns {{ probe: HTMLElement, update(): void }} The probe must be put beside them.
 */
export function followScheme(targets) {
  const probe = Object.assign(document.createElement("i"), { id: "probe" });
  function update() {
    // A canvas turns any of CSS's colour syntaxes into red, green and blue.
    const pen = document.createElement("canvas").getContext("2d");
    if (!pen) return;
    pen.fillStyle = getComputedStyle(probe).color;
    pen.fillRect(0, 0, 1, 1);
    const [red = 0, green = 0, blue = 0] = pen.getImageData(0, 0, 1, 1).data;
    for (const target of targets) target.style.colorScheme = 0.3 * red + 0.6 * green + 0.1 * blue > 140 ? "dark" : "light";
  }
  // The probe has a transition on its colour, which is the one event that any change of theme fires.
  probe.addEventListener("transitionend", update);
  return { probe, update };
}
