/** Tells by their names what the inputs of a text model take. */
import { wordsOf } from '../splits.js';

export const ROLES = ['ids', 'mask', 'types', 'positions'] as const;
export type Role = (typeof ROLES)[number];

/** The first that matches holds. */
const NAMES: [Role, RegExp][] = [
  ['mask', /\b(attention|attn|input) masks?\b|^mask$/],
  ['types', /\b(type|segment) ids?\b|^(token types|segments)$/],
  ['positions', /\bposition ids?\b|^positions$/],
  ['ids', /\b(input|token|word|text) ids?\b|^(ids|tokens|text)$/],
];

function roleNamed(name: string): Role | undefined {
  const words = wordsOf(name).join(' ');
  return /\b(decoder|global)\b/.test(words) ? undefined : NAMES.find(([, names]) => names.test(words))?.[0];
}

/** An input of whole numbers that stands alone takes the ids, whatever it is called. `rank` counts the batch. */
export function rolesOf(inputs: { name: string; type: string; rank: number }[]): (Role | undefined)[] {
  return inputs.map(({ name, type, rank }) => {
    if (rank !== 2) return undefined;
    const role = inputs.length === 1 ? 'ids' : roleNamed(name);
    return role === 'ids' && !/^u?int(32|64)$/.test(type) ? undefined : role;
  });
}

/**
 * Which of some arrays has 0 at padding, or −1. Their shapes are without the batch. A bare `mask` is one only beside
 * ids, since elsewhere it may mean anything.
 */
export function maskAmong(inputs: { name?: string; shape: readonly number[] }[]): number {
  const roles = inputs.map(({ name = '', shape }) => (shape.length === 1 ? roleNamed(name) : undefined));
  const at = roles.indexOf('mask');
  return at >= 0 && (roles.includes('ids') || /attention/i.test(inputs[at].name!)) ? at : -1;
}
