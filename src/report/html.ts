import { escaped } from '../support/escape.js';

/** The only way into a page. Whatever is not `Markup` is text, so no name from a user's file can become a tag. */
export class Markup {
  constructor(readonly source: string) {}
}

/** Null, undefined and false stand for nothing. */
export type Content = Markup | string | number | false | null | undefined | readonly Content[];

function sourceOf(content: Content): string {
  if (content instanceof Markup) return content.source;
  if (Array.isArray(content)) return content.map(sourceOf).join('');
  if (typeof content !== 'string' && typeof content !== 'number') return '';
  // Control characters and the marks that reorder text are shown, not obeyed.
  const text = String(content).replace(/[^\n\t]+/g, escaped);
  return text.replace(/[&<>"']/g, (sign) => `&#${sign.charCodeAt(0)};`);
}

/** Values may stand between tags, or in an attribute that is in quotes. */
export function html(strings: TemplateStringsArray, ...values: Content[]): Markup {
  return new Markup(strings.map((part, at) => part.replace(/\n\s+/g, '\n') + sourceOf(values[at])).join(''));
}
