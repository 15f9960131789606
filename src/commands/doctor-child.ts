/** The process in which `doctor` tries one training backend. Those of TensorFlow can crash, and exclude each other. */
import { tryBackend } from '../backend/select.js';
import { answerCalls } from '../runtime/process.js';

answerCalls({ tryBackend });
