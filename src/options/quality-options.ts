/** The options that say how a model's quality is judged. */
import { OUTPUT_KINDS } from '../onnx/quality-check.js';
import { notNegative, oneOf, path, reading } from './options.js';

export const qualityOptions = {
  maxLoss: notNegative
    .optional()
    .describe('Exit with 4 if quality falls by more points than this, or if nothing was learned')
    .meta({ notInSweep: 'a sweep compares the quality of its models, and gates none. Leave max-loss out.' }),
  metric: path
    .optional()
    .describe('JavaScript module that scores the outputs for one example, in place of the usual metric')
    .meta({ ...reading('file'), notInSweep: 'a file cannot make Trimtab run code. Leave metric out.' }),
};

/** For a model from elsewhere, whose purpose the data may not show. */
export const purposeOptions = {
  outputKind: oneOf(OUTPUT_KINDS)
    .optional()
    .describe("What the model's outputs hold [default: what they and the labels show]"),
  boxes: path
    .optional()
    .describe("A detector's true boxes, for mAP: a COCO file, or a folder of YOLO label files")
    .meta(reading('file')),
};
