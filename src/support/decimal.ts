/** Numbers as people type them, with a point or a comma. */

/** A thousand to some, and one to others. */
const AMBIGUOUS = /^[-+]?[1-9]\d{0,2},\d{3}$/;
const PLAIN = /^[-+]?(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?$/i;
/** The digits in groups of three, their separator, and any decimals, whose mark is not that separator. */
const GROUPED = /^([-+]?[1-9]\d{0,2}([ ,.'’])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?$/;

/** Full-width characters, no-break spaces, the micro sign and the minus sign each become their usual form. */
export function plainCharacters(text: string): string {
  // Compatibility forms of other digits, such as that of 10³, would change the number.
  const plain = text.replace(/[\s\uff01-\uff5eµ㎲㎳]/g, (character) => character.normalize('NFKC'));
  return plain.replace('−', '-').trim();
}

/** Reads `0.05`, `0,05`, `5e-2` and `10 000`. Undefined for any other text, and for an ambiguous one such as `1,000`. */
export function parseDecimal(text: string): number | undefined {
  const typed = plainCharacters(text);
  if (AMBIGUOUS.test(typed)) return undefined;
  const pointed = typed.replace(',', '.');
  const [, groups, separator, decimals = ''] = GROUPED.exec(typed) ?? [];
  const digits = PLAIN.test(pointed) ? pointed : groups && `${groups.replaceAll(separator, '')}.${decimals}`;
  return Number.isFinite(Number(digits)) ? Number(digits) : undefined;
}

/** The sentence that explains why a value, which may end in a unit, was not read. */
export function ambiguityOf(value: unknown): string | undefined {
  const digits = typeof value === 'string' && /^[-+]?[\d.,]+/.exec(plainCharacters(value))?.[0];
  if (!digits || !AMBIGUOUS.test(digits)) return undefined;
  const [whole, fraction] = ['', '.'].map((mark) => Number(digits.replace(',', mark)));
  return `The comma in ${digits} can be read in two ways: write ${whole} or ${fraction}.`;
}
