/**
 * A process that disturbs the machine in spells of 2 to 12 seconds, with pauses as long. By turns it sweeps a buffer
 * that no cache holds, and keeps the vector units busy. It ends when its input closes.
 */
import { setImmediate, setTimeout } from 'node:timers/promises';
import { referenceModels } from '../../src/runtime/references.js';
import { loadProfile } from '../../src/runtime/profile.js';
import { LARGE } from '../../src/runtime/quiet.js';
import { withLocalTarget } from '../../src/runtime/target.js';
import { Random } from '../../src/support/random.js';

const [random, buffer] = [new Random('neighbour'), Buffer.alloc(2 ** 27)];
const spellMs = (): number => 2000 + 10_000 * random.uniform();
let isOver = false;
process.stdin.on('close', () => (isOver = true)).resume();

// On all cores, so that it also takes turns with whatever is being measured.
await withLocalTarget(loadProfile('cpu-threads'), async (target) => {
  const id = await target.load(referenceModels()[LARGE]);
  const sweep = (): Promise<unknown> => setImmediate(buffer.copy(buffer, 0, buffer.length / 2));
  for (let spell = 0; !isOver; spell++) {
    for (const end = performance.now() + spellMs(); performance.now() < end && !isOver;)
      await (spell % 2 === 0 ? sweep() : target.time([id], 100));
    if (!isOver) await setTimeout(spellMs());
  }
});
