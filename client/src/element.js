// What both elements do alike: follow the store, run one action at a time, ask first, and keep the focus.

import { outcomeNews } from "./catalog.js";
import { followScheme } from "./scheme.js";
import { speaker } from "./speaker.js";
import { asBillingError } from "./service.js";
import { STYLE } from "./style.js";

/** @import { Options } from "./speaker.js" */
/** @import { Billing, Part, State } from "./store.js" */
/** @typedef {Node | string | false | null | undefined} Child */

/**
 * What an element's view is drawn with.
 * @typedef {ReturnType<typeof speaker> & {
 *   billing: Billing,
 *   state: State,
 *   chosen: Record<string, string>,
 *   choose(name: string, value: string): void,
 *   attribute(name: string): string | undefined,
 *   button(id: string, label: string, work?: () => Promise<unknown>, isPrimary?: boolean): HTMLElement,
 *   ask(title: string, text: string, field?: HTMLElement): Promise<boolean>,
 * }} View
 */

/**
 * All text goes in as text.
 * @param {string} tag
 * @param {Record<string, unknown>} properties
 * @param {Child[]} children
 */
export function h(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter((child) => typeof child === "string" || child instanceof Node));
  return made;
}

/** @param {Pick<View, "say" | "attribute">} view */
export function contactLink({ say, attribute }) {
  const href = attribute("contact-url");
  return href ? h("a", { href }, say("action.contact")) : "";
}

/** How long a question must have been shown, so that the second half of a double tap does not answer it. */
const READING_MS = 600;

/** @type {{ billing: Billing, words: ReturnType<typeof speaker> }} */
let latest;
/** @type {Set<HTMLElement & { connectedCallback(): void }>} */
const mounted = new Set();

/**
 * Every element uses the store that was made last.
 * @param {Billing} billing
 * @param {Options} options
 */
export function bindElements(billing, options) {
  latest = { billing, words: speaker(options) };
  for (const element of mounted) element.connectedCallback();
}

/**
 * The class is made in here, since a server has no `HTMLElement`.
 * @param {string} tag
 * @param {Part[]} parts
 * @param {string} style
 * @param {(view: View) => Child[] | undefined} draw Gives nothing while what it needs is unknown.
 */
export function defineElement(tag, parts, style, draw) {
  if (customElements.get(tag)) return;
  customElements.define(tag, class extends HTMLElement {
    #root = this.attachShadow({ mode: "open" });
    #alert = h("p", { id: "alert", className: "notice bad", role: "alert" });
    #news = h("p", { id: "news", className: "notice", ariaLive: "polite" });
    #body = h("div", { id: "body", tabIndex: -1 });
    #dialog = document.createElement("dialog");
    #scheme = followScheme([this.#alert, this.#news, this.#body, this.#dialog]);
    /** @type {Record<string, string>} */
    #chosen = {};
    #isBusy = false;
    /** How often the user or the team has changed. */
    #changes = 0;
    /** @type {string | undefined} */
    #userId;
    #unsubscribe = () => {};
    #attribute = (/** @type {string} */ name) => this.getAttribute(name) ?? undefined;

    connectedCallback() {
      const sheet = new CSSStyleSheet();
      sheet.replaceSync(STYLE + style);
      this.#root.adoptedStyleSheets = [sheet];
      this.#root.append(this.#scheme.probe, this.#alert, this.#news, this.#body, this.#dialog);
      mounted.add(this);
      this.#unsubscribe();
      const stops = [
        latest.billing.subscribe(() => this.#render(), parts),
        // Only the first element's bubbles, so that the page hears it once.
        latest.billing.onCheckout(({ type, detail }) => this.dispatchEvent(new CustomEvent(type, { detail, bubbles: this.#isFirst(), composed: true }))),
      ];
      this.#unsubscribe = () => stops.forEach((stop) => stop());
      this.#render();
    }

    disconnectedCallback() {
      mounted.delete(this);
      this.#dialog.close();
      this.#unsubscribe();
    }

    #isFirst() {
      return [...mounted].every((other) => !(this.compareDocumentPosition(other) & Node.DOCUMENT_POSITION_PRECEDING));
    }

    #render() {
      const [{ billing, words }, state] = [latest, latest.billing.getSnapshot()];
      this.#scheme.update();
      if (this.#userId !== state.account?.user_id) {
        [this.#userId, this.#alert.textContent] = [state.account?.user_id, ""];
        this.#dialog.close();
        this.#changes++;
      }
      /** @type {View["button"]} */
      const button = (id, label, work, isPrimary) =>
        h("button", { id, part: "button", className: isPrimary ? "primary" : "", ariaDisabled: `${!work}`, onclick: () => work && this.#run(id, work) }, label);
      const changes = this.#changes;
      /** @type {View} */
      const view = {
        ...words, billing, state, button, chosen: this.#chosen,
        choose: (name, value) => {
          this.#chosen[name] = value;
          this.#render();
        },
        attribute: this.#attribute,
        // An answer counts only for the user and the team that the question was about.
        ask: async (title, text, field) => changes === this.#changes && (await this.#ask(title, text, field)) && changes === this.#changes,
      };
      const content = draw(view);
      this.#tell(this.#isFirst() && content ? outcomeNews(view) : undefined);
      const trouble = state.error &&
        h("p", { className: "notice warn line", role: "status" }, h("span", {}, words.say(content && state.status !== "failed" ? "stale" : "failed")), button("retry", words.say("retry"), billing.reload));
      const shown = [trouble, ...(content ?? [!trouble && h("p", { className: "loading" }, words.say("loading"))])];

      const focused = this.#body.contains(this.#root.activeElement) && this.#root.activeElement?.id;
      this.#body.replaceChildren(...shown.filter((child) => child instanceof Node));
      this.#body.ariaBusy = `${this.#isBusy || (!content && !trouble)}`;
      if (focused) this.#focus(focused);
    }

    /** A screen reader reads it out when its text changes. @param {{ text: string, tone: string }} [news] */
    #tell({ text, tone } = { text: "", tone: "" }) {
      if (this.#news.textContent === text) return;
      Object.assign(this.#news, { textContent: text, className: `notice ${tone}` });
      if (text) this.#news.scrollIntoView({ block: "nearest" });
    }

    /** @param {string} id */
    #focus(id) {
      (this.#root.getElementById(id) ?? this.#body).focus({ preventScroll: true });
    }

    /**
     * @param {string} id Of the button that was pressed.
     * @param {() => Promise<unknown>} work
     */
    async #run(id, work) {
      if (this.#isBusy) return;
      [this.#isBusy, this.#body.ariaBusy, this.#alert.textContent] = [true, "true", ""];
      try {
        await work();
      } catch (error) {
        const [{ say }, { code }] = [latest.words, asBillingError(error)];
        if (code !== "user_changed") this.#alert.textContent = say(`error.${code}`, {}, say("error"));
        if (code === "no_customer") this.#alert.append(contactLink({ say, attribute: this.#attribute }));
        this.#alert.scrollIntoView({ block: "nearest" });
        console.error(error);
      }
      this.#isBusy = false;
      this.#render();
      // A dialog gives the focus back to its button, unless that was drawn anew meanwhile.
      if (document.activeElement === document.body || this.#dialog.contains(this.#root.activeElement)) this.#focus(id);
    }

    /**
     * @param {string} title
     * @param {string} text
     * @param {HTMLElement} [field] To fill in.
     * @returns {Promise<boolean>}
     */
    #ask(title, text, field) {
      const [dialog, { say }] = [this.#dialog, latest.words];
      if (!this.isConnected) return Promise.resolve(false);
      const confirm = h("button", { id: "confirm", value: "yes", className: "primary", part: "button", disabled: true }, say("confirm"));
      setTimeout(() => confirm.removeAttribute("disabled"), READING_MS);
      const buttons = h("div", { className: "line" },
        confirm,
        // It has the focus, so that a key held down charges nothing.
        h("button", { id: "dismiss", autofocus: !field, formNoValidate: true, part: "button" }, say("dismiss")));
      dialog.replaceChildren(h("form", { method: "dialog" }, h("h3", {}, title), h("p", { id: "question" }, text), field, buttons));
      Object.assign(dialog, { ariaLabel: title, returnValue: "" }).showModal();
      return new Promise((resolve) => (dialog.onclose = () => resolve(dialog.returnValue === "yes")));
    }
  });
}
