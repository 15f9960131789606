import { expect, test, vi } from 'vitest';
import { nativeTier, packedAddon } from '../../src/backend/builtin/native.js';
import { wasmTier } from '../../src/backend/builtin/wasm.js';
import { InputError } from '../../src/support/errors.js';
import { Random } from '../../src/support/random.js';
import { need } from '../helpers/tools.js';

test('blocks never overlap, and freeing them all restores one gap', () => {
  const [heap, random] = [wasmTier('plain').heap, new Random('heap')];
  const first = heap.allocate(1);
  heap.free(first);
  const blocks = [];
  const release = ({ address, count, mark }) => {
    expect(heap.floats(address, count).every((value) => value === mark)).toBe(true);
    heap.free(address);
  };
  for (let mark = 0; mark < 2000; mark++) {
    const count = 1 + random.below(500);
    const address = heap.allocate(count);
    heap.floats(address, count).fill(mark);
    blocks.push({ address, count, mark });
    while (blocks.length > 0 && random.uniform() < 0.48)
      release(blocks.splice(random.below(blocks.length), 1)[0]);
  }
  blocks.forEach(release);
  expect(heap.allocate(1_000_000)).toBe(first);
});

test('running out of memory gives advice, and leaves the heap usable', () => {
  const heap = wasmTier('plain', 16).heap;
  expect(() => heap.allocate(2 ** 20)).toThrow(InputError);
  expect(() => heap.allocate(2 ** 20)).toThrow(/Lower --batch-size/);
  expect(heap.floats(heap.allocate(100), 100)).toHaveLength(100);
});

test('memory that the system refuses gives advice too', () => {
  const { heap, code } = wasmTier('plain');
  vi.spyOn(code.memory, 'grow').mockImplementationOnce(() =>
    new WebAssembly.Memory({ initial: 0, maximum: 0 }).grow(1),
  );
  expect(() => heap.allocate(2 ** 20)).toThrow(/refuses the 5 MB .* Lower --batch-size/);
  expect(heap.floats(heap.allocate(2 ** 20), 100)).toHaveLength(100);
});

test('native memory comes in regions, of which the first is used again first, and ends where the machine does', ({
  skip,
}) => {
  const [instructions] = need('the native kernels', skip);
  const { heap } = nativeTier(packedAddon(), instructions, 3 * 2 ** 30);
  const [first, second] = [heap.allocate(0.75 * 2 ** 28), heap.allocate(1.5 * 2 ** 28)];
  heap.floats(second + 1.5 * 2 ** 30 - 4, 1).fill(7);
  expect(() => heap.allocate(2 ** 28)).toThrow(/more than the 3072 MB .* Lower --batch-size/);
  heap.free(first);
  expect(heap.allocate(2 ** 28)).toBe(first);
  expect(heap.floats(second, 1.5 * 2 ** 28).at(-1)).toBe(7);
});
