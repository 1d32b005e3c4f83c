// What both elements look like. The defaults take the page's font and text colour, and let its background through.

export const STYLE = `
:host {
  --accent: var(--billing-accent, light-dark(#2f54d6, #8ba4ff));
  --on-accent: var(--billing-on-accent, light-dark(#fff, #10131a));
  --card: var(--billing-background, light-dark(#ffffffb3, #ffffff0d));
  --text: var(--billing-text, currentColor);
  --soft: var(--billing-muted, light-dark(#565d69, #aab2bf));
  --line: var(--billing-border, light-dark(#00000021, #ffffff26));
  --radius: var(--billing-radius, 14px);
  display: block; container-type: inline-size; width: 100%; overflow-wrap: anywhere;
}
:host([hidden]), .notice:empty, .line:empty, .outlook:empty { display: none; }
* { box-sizing: border-box; margin: 0; min-width: 0; }
#probe { position: absolute; transition: color 1ms; }
#body { display: grid; gap: 1.25em; line-height: 1.45; }
[tabindex="-1"] { outline: none; }
.card, dialog { padding: 1.5em; border: 1px solid var(--line); border-radius: var(--radius); background: var(--card); color: var(--text); }
.card, .subscription, .meter, form { display: flex; flex-direction: column; gap: 0.6em; }
.line { display: flex; flex-wrap: wrap; align-items: center; gap: 0.5em; }
h3 { font-size: 1.15em; line-height: 1.3; }
.outlook, .soft, .footnote, th { color: var(--soft); }
.soft, th, .footnote { font-size: 0.875em; }
a { color: var(--accent); }
button, .button, input { padding: 0.6em 1em; border: 1px solid var(--line); border-radius: calc(var(--radius) * 0.66); background: var(--card); color: inherit; font: inherit; }
button, .button { font-size: 0.9375em; font-weight: 550; text-align: center; text-decoration: none; cursor: pointer; }
input { border-color: var(--soft); }
:is(button, .button):not([aria-disabled=true]):hover { border-color: var(--accent); }
.primary { border-color: var(--accent); background: var(--accent); color: var(--on-accent); }
.primary:hover { filter: brightness(1.08); }
button[aria-disabled=true], button:disabled { border-color: transparent; background: light-dark(#0000000d, #ffffff14); color: var(--soft); cursor: default; }
[aria-busy=true] button { opacity: 0.6; cursor: progress; }
:is(button, a, input):focus-visible { outline: 2px solid var(--accent); outline-offset: 2px; }
.good { --tone: var(--billing-good, light-dark(#0f6537, #5fd39a)); }
.warn { --tone: var(--billing-warning, light-dark(#7d4b00, #f0bb5e)); }
.bad { --tone: var(--billing-bad, light-dark(#a8221b, #ff8f87)); }
.badge, .notice { border-radius: var(--radius); background: color-mix(in srgb, var(--tone, var(--accent)) 11%, transparent); color: var(--tone, inherit); }
.badge { padding: 0.15em 0.65em; font-size: 0.8em; font-weight: 600; white-space: nowrap; }
.notice { padding: 0.8em 1.1em; }
.notice > span { flex: 1 1 14em; }
.notice > a:not(.button) { margin-inline-start: 0.4em; }
#alert, #news { margin-bottom: 1.25em; }
.loading { padding: 3em; color: var(--soft); text-align: center; }
dialog { width: 25em; margin: auto; background: var(--billing-background, light-dark(#fff, #1b1e23)); line-height: 1.45; }
dialog .line { margin-top: 0.6em; }
dialog::backdrop { background: #0008; }
`;

export const ACCOUNT_STYLE = `
.wide { display: flex; flex-wrap: wrap; gap: 1.25em; }
.wide > * { flex: 1 1 19em; }
.subscription + .subscription, .meter + .meter { padding-top: 0.8em; border-top: 1px solid var(--line); }
h2 { color: var(--soft); font-size: 0.75em; letter-spacing: 0.06em; text-transform: uppercase; }
#tier { font-size: 1.9em; line-height: 1.2; }
.left { font-size: 1.35em; }
progress { width: 100%; height: 0.5em; overflow: hidden; border: 0; border-radius: 1em; appearance: none; background: var(--line); }
progress::-webkit-progress-bar { background: none; }
progress::-webkit-progress-value { background: var(--accent); }
progress::-moz-progress-bar { background: var(--accent); }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal; }
th, td { padding: 0.6em 0; font-weight: inherit; text-align: start; }
td { border-top: 1px solid var(--line); }
td button { padding: 0; border: 0; background: none; color: var(--accent); font: inherit; text-decoration: underline; }
:is(th, td):nth-child(n + 4) { padding-inline-start: 0.5em; text-align: end; }
@container (max-width: 30em) { .card { padding: 1.1em; } table { font-size: 0.85em; } :is(th, td):nth-child(2) { display: none; } }
`;

// Each card spans two columns, so that a last row which is not full can be centred.
export const PLANS_STYLE = `
.grid { --columns: 1; display: grid; grid-template-columns: repeat(calc(var(--columns) * 2), minmax(0, 1fr)); gap: 1em;
  width: 100%; max-width: calc(var(--columns) * 24em); margin-inline: auto; }
.grid > .card { position: relative; display: grid; grid-column-end: span 2; grid-row: span 6; grid-template: subgrid / minmax(0, 1fr); gap: 0; }
@container (min-width: 34em) {
  .grid:not([data-count="1"]) { --columns: 2; }
}
@container (34em <= width < 44em) {
  .grid:not([data-count="1"]) > :nth-child(odd):last-child { grid-column-start: 2; }
}
@container (min-width: 44em) {
  .grid:not([data-count="1"], [data-count="2"], [data-count="4"]) { --columns: 3; }
}
@container (44em <= width < 68em) {
  .grid[data-count="5"] > :nth-child(4) { grid-column-start: 2; }
}
@container (min-width: 58em) { .grid[data-count="4"][data-count] { --columns: 4; } }
@container (min-width: 68em) {
  .grid[data-count="5"][data-count] { --columns: 5; }
  .grid[data-count="5"] > .card { padding-inline: 1.1em; }
}
.grid > .featured { border-color: var(--accent); box-shadow: 0 0 0 1px var(--accent), 0 12px 32px -14px color-mix(in srgb, var(--accent) 55%, transparent); }
.grid:has(.featured) { row-gap: 1.4em; margin-top: 0.6em; }
.ribbon { position: absolute; top: 0; left: 50%; max-width: 90%; width: max-content; padding: 0.2em 0.9em; translate: -50% -50%; border-radius: 1em;
  background: var(--accent); color: var(--on-accent); font-size: 0.75em; font-weight: 600; text-align: center; }
h3, .description, li { hyphens: auto; }
.title { container-type: inline-size; }
.title h3 { font-size: clamp(0.85em, 150cqi / var(--longest-word), 1.15em); }
.description:not(:empty) { margin-top: 0.3em; }
.price { container-type: inline-size; margin-top: 0.9em; color: var(--soft); white-space: nowrap; }
.price > span { display: block; height: 1.25em; font-size: min(2.4em, 155cqi / var(--letters)); line-height: 1.25; }
.amount { letter-spacing: -0.02em; color: var(--billing-text, light-dark(#14171c, #f3f4f6)); }
.price :is(small, s) { font-size: 0.42em; line-height: 1; }
/* An unseen copy of what the other cycle shows here keeps its room, so that switching moves nothing. */
.steady { display: grid; grid-template-columns: minmax(0, 1fr); align-items: start; }
.steady > *, .steady::after { grid-area: 1 / 1; }
.steady::after { content: attr(data-other); visibility: hidden; white-space: pre-line; }
.terms { white-space: pre-line; }
.saving { color: var(--tone); }
.action { align-items: stretch; margin-top: 1em; }
.action::after { padding: calc(0.6em + 1px) calc(1em + 1px); font-size: 0.9375em; font-weight: 550; }
.action .button { align-content: center; }
.details { display: flex; flex-direction: column; gap: 1em; }
ul { display: grid; align-content: start; gap: 0.55em; flex: 1; margin-top: 1.4em; padding: 0; font-size: 0.9em; list-style: none; }
ul:empty { display: none; }
li { position: relative; padding-inline-start: 1.6em; }
li::before { content: ""; position: absolute; top: 0.3em; inset-inline-start: 0.3em; width: 0.3em; height: 0.65em; rotate: 45deg;
  border: solid var(--accent); border-width: 0 2px 2px 0; }
.extra { display: grid; gap: 0.5em; padding-top: 1em; border-top: 1px solid var(--line); }
.extra:first-of-type { margin-top: auto; }
.switch { display: flex; justify-self: center; gap: 0.15em; padding: 0.25em; border: 1px solid var(--line); border-radius: 2em; background: var(--card); }
.switch button { padding: 0.4em 1.2em; border-color: transparent; border-radius: 2em; background: none; }
.switch [aria-pressed=true] { background: var(--accent); color: var(--on-accent); }
.more { margin-top: 0.6em; text-align: center; }
.packs { display: flex; justify-self: center; width: min(100%, 72em); flex-wrap: wrap; justify-content: center; gap: 1em; }
.packs > .card { flex: 1 1 14em; max-width: 24em; gap: 0.2em; padding: 1.2em 1.5em; }
.packs h3 { font-size: 1em; }
.packs .soft { flex: 1; }
.packs .line { justify-content: space-between; margin-top: 0.6em; }
.packs .amount { font-size: 1.35em; }
.unseen { position: absolute; width: 1px; height: 1px; overflow: hidden; clip-path: inset(50%); }
.footnote { text-align: center; }
`;
