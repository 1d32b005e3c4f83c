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
export const formatMoney = (amount, currency, locale) => moneyText(amount, currency, locale, false);

/** @type {(amount: number | null | undefined, currency: string | null | undefined, locale: string | undefined, isShort: boolean) => string} */
function moneyText(amount, currency, locale, isShort) {
  const code = currency?.toUpperCase() ?? "";
  if (typeof amount !== "number" || !/^[A-Z]{3}$/.test(code)) return "";
  const digits = NO_DECIMALS.includes(code) ? 0 : THREE_DECIMALS.includes(code) ? 3 : 2;
  const style = { currency: code, minimumFractionDigits: isShort && amount % 10 ** digits === 0 ? 0 : digits, maximumFractionDigits: digits };
  return (amount / 10 ** digits).toLocaleString(locale, { style: "currency", ...style });
}

/** `bulkPosts` and `bulk_posts` are both "bulk posts". Capitals in a row, as in `customSSO`, stay. @param {string} key */
const inWords = (key) =>
  key.replaceAll("_", " ").replace(/(?<=[\p{Ll}\d])(?=\p{Lu}{2})/gu, " ").replace(/(?<=[\p{L}\d])\p{Lu}(?=\p{Ll})/gu, (first) => ` ${first.toLowerCase()}`);

/** By the usual English endings, on the word before any "per". @param {string} name */
const singular = (name) => name.replace(/(?:(?<=\w\w)ies|(?<=ss|x|ch|sh)es|(?<![sui])s)(?= per |$)/, (ending) => (ending === "ies" ? "y" : ""));

/** @param {string} text */
export const capitalized = (text) => text.replace(/^./u, (first) => first.toUpperCase());

/** @param {Options} options */
export function speaker({ locale, words }) {
  const all = new Map(Object.entries({ ...WORDS, ...words }));
  /** @type {(key: string, values?: Record<string, string>, otherwise?: string) => string} */
  const say = (key, values = {}, otherwise = key) => all.get(key)?.replace(/\{(\w+)\}/g, (hole, name) => values[name] ?? hole) ?? otherwise;
  /** A key of the app's, in words. @type {(key: string, count?: unknown) => string} */
  const noun = (key, count) => (count === 1 ? singular(inWords(key)) : inWords(key));
  return {
    say,
    noun,
    /** @type {(kind: string, key: string, count?: unknown) => string} */
    name: (kind, key, count) => say(`${kind}.${key}`, {}, noun(key, count)),
    /** @type {(product: { product_id: string, name?: string | null }, otherwise?: string) => string} */
    product: ({ product_id, name }, otherwise) => say(`product.${product_id}`, {}, name ?? otherwise ?? product_id),
    /** @type {(amount?: number | null, currency?: string | null) => string} */
    money: (amount, currency) => formatMoney(amount, currency, locale),
    /** Without ".00". @type {(amount?: number | null, currency?: string | null) => string} */
    price: (amount, currency) => moneyText(amount, currency, locale, true),
    /** @type {(share: number) => string} */
    percent: (share) => share.toLocaleString(locale, { style: "percent" }),
    /** @type {(value: number) => string} */
    number: (value) => value.toLocaleString(locale),
    /** @type {(time?: string | null) => string} */
    day: (time) => (time ? new Date(time).toLocaleDateString(locale, { dateStyle: "medium" }) : ""),
    /** Such as "3 months", or without a count "month". @type {(unit: string, count?: number) => string} */
    period(unit, count) {
      if (!["hour", "day", "week", "month", "year"].includes(unit)) return unit;
      const format = new Intl.NumberFormat(locale, { style: "unit", unit, unitDisplay: "long" });
      return count ? format.format(count) : (format.formatToParts(1).find(({ type }) => type === "unit")?.value ?? unit);
    },
  };
}
