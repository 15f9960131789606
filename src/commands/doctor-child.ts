/** The process in which `doctor` tries one training backend. Native ones can crash, and exclude each other. */
import { tryBackend } from '../backend/select.js';
import { answerCalls } from '../runtime/process.js';

answerCalls({ tryBackend });
