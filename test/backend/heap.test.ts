import { expect, test, vi } from 'vitest';
import { Heap } from '../../src/backend/builtin/heap.js';
import { InputError } from '../../src/support/errors.js';
import { Random } from '../../src/support/random.js';

test('blocks never overlap, and freeing them all restores one gap', () => {
  const [heap, random] = [new Heap(), new Random('heap')];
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
  const heap = new Heap(16);
  expect(() => heap.allocate(2 ** 20)).toThrow(InputError);
  expect(() => heap.allocate(2 ** 20)).toThrow(/Lower --batch-size/);
  expect(heap.floats(heap.allocate(100), 100)).toHaveLength(100);
});

test('memory that the system refuses gives advice too', () => {
  const heap = new Heap();
  vi.spyOn(heap.memory, 'grow').mockImplementationOnce(() =>
    new WebAssembly.Memory({ initial: 0, maximum: 0 }).grow(1),
  );
  expect(() => heap.allocate(2 ** 20)).toThrow(/refuses the 5 MB .* Lower --batch-size/);
  expect(heap.floats(heap.allocate(2 ** 20), 100)).toHaveLength(100);
});
