import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { train } from '../../src/index.js';
import { writeRunReport } from '../../src/run/stored-run.js';
import { hastyProfile, scratch, stripesFolder } from '../helpers/files.js';

vi.mock('../../src/run/stored-run.js', { spy: true });

test('a run ends with its report, and is not lost if that fails', async () => {
  const options = { architecture: 'reference-28', data: stripesFolder(), profile: hastyProfile(), epochs: 0 };
  const stored = ({ files }) => JSON.parse(readFileSync(files.result, 'utf8'));
  const first = await train({ ...options, out: scratch('run') });
  expect(first.files.report).toBe(join(first.out, 'report.html'));
  expect(readFileSync(first.files.report, 'utf8')).toMatch(/^<!doctype html>/i);
  expect(stored(first)).toEqual(first);

  vi.mocked(writeRunReport).mockImplementationOnce(() => {
    throw new Error('No room.');
  });
  const onProgress = vi.fn();
  const again = await train({ out: first.out, resume: true }, { onProgress });
  expect(onProgress).toHaveBeenCalledWith({
    type: 'warning',
    message: expect.stringContaining('its report failed: No room.'),
  });
  expect([again.files.report, existsSync(first.files.report)]).toEqual([undefined, false]);
  expect(stored(again)).toEqual(again);
});
