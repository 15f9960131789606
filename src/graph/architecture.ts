import { z } from 'zod';
import { writeJson } from '../support/write.js';
import { readJson, stamp, unstamp, type Format } from '../support/formats.js';
import { networkSchema } from './ir.js';
import { inferShapes } from './shapes.js';

const schema = z.strictObject({
  /** The option taken at each decision of the space. For people: the graph alone defines the network. */
  choices: z.record(z.string(), z.string()),
  graph: networkSchema,
});

export type Architecture = z.infer<typeof schema>;

const FORMAT: Format<Architecture> = {
  what: 'network architecture',
  name: 'trimtab-architecture',
  version: 1,
  schema,
};

export function writeArchitecture(path: string, architecture: Architecture): void {
  writeJson(path, stamp(FORMAT, architecture));
}

export function readArchitecture(path: string): Architecture {
  const architecture = unstamp(FORMAT, readJson(path, FORMAT.what), path);
  inferShapes({ ...architecture.graph, name: path });
  return architecture;
}
