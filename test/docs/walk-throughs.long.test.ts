import { execFileSync } from 'node:child_process';
import { copyFileSync, cpSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { prune } from '../../src/index.js';
import { readManifest } from '../../src/onnx/manifest.js';
import { exportOnnx } from '../../src/onnx/write.js';
import { dot } from '../../src/support/numbers.js';
import { browserExample, exported } from '../helpers/bundles.js';
import { folderOf } from '../helpers/data.js';
import { shareFoundAlike } from '../helpers/detections.js';
import { hastyProfile, scratch } from '../helpers/files.js';
import { mockHub } from '../helpers/hub.js';
import { residualModel, stripedPhotos } from '../helpers/pretrained.js';
import { BERT, embeddingsOf, reviews } from '../helpers/texts.js';
import { need } from '../helpers/tools.js';
import { casesFolder } from '../helpers/zoo.js';
import { stepsOf } from './walk-through.js';

test('from photos to a classifier in the browser', async ({ skip }) => {
  need('bash and git', skip);
  need('Chromium', skip);
  const card = {
    input_size: [3, 64, 64],
    mean: [0.485, 0.456, 0.406],
    std: [0.229, 0.224, 0.225],
    crop_pct: 0.95,
  };
  const config = JSON.stringify({ architecture: 'resnet18', pretrained_cfg: card });
  await mockHub({
    'timm/mobilenetv3_small_100.lamb_in1k': {
      'model.onnx': exportOnnx(residualModel()),
      'config.json': config,
    },
  });
  const cwd = folderOf({}, {});
  cpSync(await stripedPhotos(), join(cwd, 'photos'), { recursive: true });
  const small = { search: '--epochs 2 --augment none --threads 1 --max-wait 0' };
  const [search, bundle] = stepsOf('From photos to a classifier in the browser', { cwd, small });

  await search();
  await bundle();
  const { preprocessing } = readManifest(join(cwd, 'bundle/manifest.json'));
  expect(preprocessing).toMatchObject({ mean: card.mean, std: card.std });
  const { page, status } = await browserExample(() => join(cwd, 'bundle'), skip);
  expect(await status(/\./)).toBe('The sample gives the expected output.');
  for (const [label, name] of ['flat', 'slanted', 'upright'].entries()) {
    await page.setInputFiles('input', join(cwd, 'photos', name, '0.png'));
    expect(await status(`Class ${label}`)).toBe(`Class ${label}: ${name}`);
  }
});

test('a faster text model for Transformers.js', async ({ skip }) => {
  need('bash and git', skip);
  const packages = need('Transformers.js', skip);
  const files = readdirSync(dirname(BERT)).map((name) => [
    name.replace('model.onnx', 'onnx/model.onnx'),
    readFileSync(join(dirname(BERT), name)),
  ]);
  await mockHub({ 'Xenova/all-MiniLM-L6-v2': Object.fromEntries(files) });
  const lines = reviews(200, 'train').map(({ text }) => `${text}\n`);
  const cwd = folderOf({}, { 'sentences.txt': lines.join('') });
  const small = { export: '--allow-slower --max-wait 0', prune: '--epochs 0 --threads 1 --max-wait 0' };
  const [quantise, embed, pruneToo] = stepsOf('A faster text model for Transformers.js', {
    cwd,
    small,
    packages,
  });

  const texts = [{ text: 'the film is good' }];
  const [original] = await embeddingsOf(BERT, texts);
  async function checkedBundle(stdout: string) {
    const printed = JSON.parse(stdout.trim().split('\n').at(-1));
    const [expected] = await embeddingsOf(join(cwd, 'bundle/model.onnx'), texts);
    expect(printed).toEqual(expected.map((value) => expect.closeTo(value, 3)));
    expect(dot(printed, original)).toBeGreaterThan(0.9);
    return readManifest(join(cwd, 'bundle/manifest.json'));
  }
  await quantise();
  const whole = await checkedBundle(await embed());
  const cut = await checkedBundle(await pruneToo());
  expect([whole.precision, cut.precision]).toEqual(['int8', 'int8']);
  expect([whole, cut].map(({ qualityCheck }) => qualityCheck.against)).toEqual(['float32', 'original']);
  expect(cut.qualityCheck.detail).toMatch(/^pruning lost \d+\.\d points, and the lower precision \d+\.\d$/);
});

test('a detector with a CI gate', async ({ skip }) => {
  need('bash and git', skip);
  const cases = await casesFolder(skip);
  const original = (await exported({ model: join(cases, 'joined_detector.onnx') })).files.model;
  const cwd = folderOf({}, { 'detector.onnx': readFileSync(original) });
  const [model, data] = [join(cwd, 'detector.onnx'), join(cwd, 'photos')];
  cpSync(join(cases, 'images'), data, { recursive: true });
  const author = ['-c', 'user.name=Test', '-c', 'user.email=test@example.com', '-c', 'commit.gpgsign=false'];
  for (const command of [
    'init',
    'add detector.onnx',
    'commit -m Add',
    'update-ref refs/remotes/origin/main HEAD',
  ])
    execFileSync('git', [...author, ...command.split(' ')], { cwd, stdio: 'pipe' });
  const small = { prune: '--threads 1 --no-verify' };
  const [makeFaster, replace, gate] = stepsOf('A detector with a CI gate', { cwd, small });

  await makeFaster();
  const run = JSON.parse(readFileSync(join(cwd, 'run/result.json'), 'utf8'));
  expect(run.macs).toBeLessThanOrEqual(0.8 * run.original.macs);
  expect(run.qualityCheck).toMatchObject({
    metric: 'boxAgreement',
    verdict: 'kept',
    detail: expect.stringContaining('yolo'),
  });
  await replace();
  expect(await shareFoundAlike(original, model, data)).toBeGreaterThanOrEqual(0.98);
  expect(await gate()).toMatch(/Quality +kept/);

  const careless = { budget: '40%macs', strategy: 'random', epochs: 0, verify: false, threads: 1 };
  const ruined = await prune({ ...careless, model, data, profile: hastyProfile(), out: scratch('run') });
  copyFileSync(ruined.files.model, model);
  expect(await gate(4)).toMatch(/Quality +ruined/i);
});
