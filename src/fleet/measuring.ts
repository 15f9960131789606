/** The commands that only measure. They are apart from those that train, so that they load quickly. */
import * as timing from '../commands/measure.js';
import * as profiling from '../commands/profile-device.js';
import { inFleet } from './session.js';

export const { measureOptions } = timing;
export const { profileDeviceOptions } = profiling;
export const measure = inFleet(timing.measure, { trains: false });
export const profileDevice = inFleet(profiling.profileDevice, { trains: false });
