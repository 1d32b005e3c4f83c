// Words, money and dates, in the user's language.

import { WORDS } from "./words.js";

/** @typedef {{ locale?: string, words?: Partial<typeof WORDS> & Record<string, string> }} Options */

// By ISO 4217, since `Intl` knows only how many decimals are usually shown: none for rupiahs, say.
const NO_DECIMALS = "BIF CLP DJF GNF ISK JPY KMF KRW PYG RWF UGX VND VUV XAF XOF XPF".split(" ");
const THREE_DECIMALS = "BHD IQD JOD KWD LYD OMR TND".split(" ");

/**
 * @param {number | null | undefined} amount In the currency's smallest unit, as the API gives it.
 * @param {string | null | undefined} currency
 * @param {string} [locale]
 */
export function formatMoney(amount, currency, locale) {
  const code = currency?.toUpperCase() ?? "";
  if (typeof amount !== "number" || !/^[A-Z]{3}$/.test(code)) return "";
  const digits = NO_DECIMALS.includes(code) ? 0 : THREE_DECIMALS.includes(code) ? 3 : 2;
  const style = { currency: code, minimumFractionDigits: digits, maximumFractionDigits: digits };
  return (amount / 10 ** digits).toLocaleString(locale, { style: "currency", ...style });
}

/** @param {Options} options */
export function speaker({ locale, words }) {
  const all = new Map(Object.entries({ ...WORDS, ...words }));
  /** @type {(key: string, values?: Record<string, string>, otherwise?: string) => string} */
  const say = (key, values = {}, otherwise = key) => all.get(key)?.replace(/\{(\w+)\}/g, (hole, name) => values[name] ?? hole) ?? otherwise;
  return {
    say,
    /** @type {(kind: string, name: string) => string} */
    name: (kind, name) => say(`${kind}.${name}`, {}, name.replaceAll("_", " ")),
    /** @type {(name: string) => string} */
    tier: (name) => say(`tier.${name}`, {}, name.replaceAll("_", " ").replace(/^./u, (first) => first.toUpperCase())),
    /** @type {(product: { product_id: string, name?: string | null }, otherwise?: string) => string} */
    product: ({ product_id, name }, otherwise) => say(`product.${product_id}`, {}, name ?? otherwise ?? product_id),
    /** @type {(amount?: number | null, currency?: string | null) => string} */
    money: (amount, currency) => formatMoney(amount, currency, locale),
    /** @type {(value: number) => string} */
    number: (value) => value.toLocaleString(locale),
    /** @type {(time?: string | null) => string} */
    day: (time) => (time ? new Date(time).toLocaleDateString(locale, { dateStyle: "medium" }) : ""),
    /** Such as "3 months", or without a count "month". @type {(unit: string, count?: number) => string} */
    period(unit, count) {
      if (!["day", "week", "month", "year"].includes(unit)) return unit;
      const format = new Intl.NumberFormat(locale, { style: "unit", unit, unitDisplay: "long" });
      return count ? format.format(count) : (format.formatToParts(1).find(({ type }) => type === "unit")?.value ?? unit);
    },
  };
}
