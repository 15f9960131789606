import { distance } from 'fastest-levenshtein';

function simplified(name: string): string {
  return name
    .normalize('NFKC')
    .toLowerCase()
    .replace(/[-_\s]/g, '');
}

/** The known name that `given` is most likely a misspelling of, if any is near enough. */
export function nearest(given: string, known: readonly string[]): string | undefined {
  const typed = simplified(given).slice(0, 100);
  // Two swapped letters count as two edits.
  const allowed = typed.length <= 3 ? 1 : Math.max(2, Math.floor(typed.length / 3));
  return known
    .map((name) => ({ name, edits: distance(typed, simplified(name)) }))
    .filter(({ edits }) => edits <= allowed)
    .sort((a, b) => a.edits - b.edits)[0]?.name;
}

/** The sentence that follows the refusal of an unknown name. */
export function suggestion(given: string, known: readonly string[]): string {
  const name = nearest(given, known);
  return name === undefined ? `Choose from: ${known.join(', ')}.` : `Did you mean "${name}"?`;
}
