/** The process behind a `Target`. */
import { Engine } from './engine.js';
import { answerCalls } from './process.js';

answerCalls(new Engine());
