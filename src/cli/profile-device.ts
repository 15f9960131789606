#!/usr/bin/env node
import { main } from './main.js';

process.exitCode = await main(['profile-device', ...process.argv.slice(2)]);
