// The defaults follow the page's `color-scheme`.

export const STYLE = `
:host {
  --accent: var(--billing-accent, light-dark(#2f54d6, #8ba4ff));
  --on-accent: var(--billing-on-accent, light-dark(#fff, #10131a));
  --card: var(--billing-background, light-dark(#fff, #1b1e23));
  --text: var(--billing-text, light-dark(#1a1d23, #e8eaee));
  --soft: var(--billing-muted, light-dark(#5d6572, #9aa3b1));
  --line: var(--billing-border, light-dark(#dcdfe5, #343a43));
  --radius: var(--billing-radius, 12px);
  display: block; container-type: inline-size; width: 100%; overflow-wrap: anywhere;
}
:host([hidden]), .notice:empty { display: none; }
* { box-sizing: border-box; margin: 0; min-width: 0; }
#body { display: grid; gap: 1em; }
[tabindex="-1"] { outline: none; }
.notice a { margin-inline-start: 0.4em; }
.grid { display: flex; flex-wrap: wrap; gap: 1em; }
.grid > * { flex: 1 1 12em; min-width: min-content; }
.wide > * { flex-basis: 19em; }
.packs > .card { flex: 1 1 22em; flex-flow: row wrap; align-items: center; gap: 0.5em 1em; }
.packs ul { flex-basis: 8em; margin: 0; }
.card, dialog { padding: 1.25em; border: 1px solid var(--line); border-radius: var(--radius); background: var(--card); color: var(--text); }
.card, .subscription, .meter, form { display: flex; flex-direction: column; gap: 0.5em; }
.subscription + .subscription, .meter + .meter { padding-top: 0.8em; border-top: 1px solid var(--line); }
.current { border-color: var(--accent); box-shadow: 0 0 0 1px var(--accent); }
.line { display: flex; flex-wrap: wrap; align-items: center; gap: 0.5em; }
h2 { color: var(--soft); font-size: 0.75em; letter-spacing: 0.06em; text-transform: uppercase; }
h3 { font-size: 1em; }
#tier { font-size: 1.9em; line-height: 1.2; }
.left, .price strong { color: var(--text); font-size: 1.35em; }
.price > * { white-space: nowrap; }
.price s { margin-inline-end: 0.4em; }
.price, .outlook, .soft, ul, th { color: var(--soft); }
.soft, ul, th, .footnote { font-size: 0.875em; }
.footnote { opacity: 0.75; }
ul { flex: 1; margin-bottom: 0.5em; padding: 0; list-style: none; }
a { color: var(--accent); }
button, .button { padding: 0.5em 0.85em; border: 1px solid var(--line); border-radius: calc(var(--radius) * 0.66); background: var(--card);
  color: var(--text); font: inherit; text-align: center; text-decoration: none; cursor: pointer; }
input { padding: 0.5em; border: 1px solid var(--soft); border-radius: calc(var(--radius) * 0.66); font: inherit; }
.primary, [aria-pressed=true] { border-color: var(--accent); background: var(--accent); color: var(--on-accent); }
[aria-disabled=true], :disabled { opacity: 0.6; cursor: default; }
[aria-busy=true] button { opacity: 0.6; cursor: progress; }
:is(button, a):focus-visible { outline: 2px solid var(--accent); outline-offset: 2px; }
.switch { display: flex; justify-content: center; gap: 0.4em; }
.good { color: var(--billing-good, light-dark(#12703f, #5fd39a)); }
.warn { color: var(--billing-warning, light-dark(#8a5300, #f0bb5e)); }
.bad { color: var(--billing-bad, light-dark(#b3261e, #ff8f87)); }
.badge, .notice { border-radius: var(--radius); background: color-mix(in srgb, currentColor 12%, var(--card)); }
.badge { padding: 0.15em 0.65em; font-size: 0.8em; font-weight: 600; white-space: nowrap; }
.notice { justify-content: space-between; padding: 0.7em 1em; }
#alert { margin-bottom: 1em; }
progress { width: 100%; height: 0.5em; overflow: hidden; border: 0; border-radius: 1em; appearance: none; background: var(--line); }
progress::-webkit-progress-bar { background: var(--line); }
progress::-webkit-progress-value { background: var(--accent); }
progress::-moz-progress-bar { background: var(--accent); }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal; }
th, td { padding: 0.5em 0; font-weight: inherit; text-align: start; }
td { border-top: 1px solid var(--line); }
:is(th, td):nth-child(n + 4) { padding-inline-start: 0.5em; text-align: end; }
td button { padding: 0; border: 0; background: none; color: var(--accent); text-decoration: underline; }
dialog { width: 24em; margin: auto; }
dialog::backdrop { background: #0007; }
@container (max-width: 30em) { table { font-size: 0.85em; } :is(th, td):nth-child(2) { display: none; } }
`;
