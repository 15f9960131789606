/** What a user sees of a release. The recorder and the tests both look through these, and at nothing inside. */
import { execFile } from 'node:child_process';
import { InferenceSession, Tensor } from 'onnxruntime-node';

export interface Flag {
  type: string;
  /** The whole entry in the help. */
  text: string;
}

export interface Ended {
  status: number;
  stdout: string;
  stderr: string;
}

export function runCommand(bin: string, args: string[], cwd?: string): Promise<Ended> {
  return new Promise((resolve) =>
    execFile(process.execPath, [bin, ...args], { cwd }, (error, stdout, stderr) =>
      resolve({ status: error ? Number(error.code ?? -1) : 0, stdout, stderr }),
    ),
  );
}

/** The flags of a command's help, with their dashes, and its positionals. */
export function flagsIn(help: string): Record<string, Flag> {
  const sections = help.split('\n\n').filter((section) => !section.startsWith('Examples:'));
  const entries = sections.flatMap((section) => section.split(/\n(?= {2}\S| {6}--)/).slice(1));
  return Object.fromEntries(
    entries.map((entry) => {
      const text = entry
        .trim()
        .replace(/\s+/g, ' ')
        .replace(/^-\w, /, '');
      return [text.split(' ')[0], { type: /\[(string|number|boolean|array)\]/.exec(text)![1], text }];
    }),
  );
}

/** Each field of a JSON value as "path: type". The elements of an array share a path, and a null has no type. */
export function fieldsIn(value: unknown, path = '$'): string[] {
  if (value === null) return [path];
  if (typeof value !== 'object') return [path, `${path}: ${typeof value}`];
  const inner = Array.isArray(value)
    ? [`${path}: array`, ...value.flatMap((each) => fieldsIn(each, `${path}[]`))]
    : [
        `${path}: object`,
        ...Object.entries(value).flatMap(([key, each]) => fieldsIn(each, `${path}.${key}`)),
      ];
  return [...new Set([path, ...inner])];
}

/** What a model computes in ONNX Runtime for one fixed input of this shape. */
export async function outputOf(model: string, shape: number[]): Promise<number[]> {
  const session = await InferenceSession.create(model, { intraOpNumThreads: 1 });
  const values = Float32Array.from(
    { length: shape.reduce((a, b) => a * b) },
    (_, at) => ((at * 37) % 101) / 100,
  );
  const outputs = await session.run({ [session.inputNames[0]]: new Tensor(values, shape) });
  await session.release();
  return Object.values(outputs).flatMap(({ data }) => Array.from(data as Float32Array));
}
