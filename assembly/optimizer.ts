// In-place weight updates; the equations are with `sgdUpdate` and `adamUpdate` in the backend. Items: values.
import { Lanes } from './lanes';

export function sgd(
  from: i32,
  to: i32,
  weight: usize,
  gradient: usize,
  velocity: usize,
  rate: f32,
  momentum: f32,
  decay: f32,
): void {
  const momenta = f32x4.splat(momentum);
  for (let i = from; i < to; i += 4) {
    const w = v128.load(Lanes.at(weight, i));
    const g = Lanes.madd(v128.load(Lanes.at(gradient, i)), f32x4.splat(decay), w);
    const v = Lanes.madd(g, momenta, v128.load(Lanes.at(velocity, i)));
    Lanes.store(Lanes.at(velocity, i), v, to - i);
    Lanes.store(Lanes.at(weight, i), Lanes.madd(w, f32x4.splat(-rate), Lanes.madd(g, momenta, v)), to - i);
  }
}

export function adam(
  from: i32,
  to: i32,
  weight: usize,
  gradient: usize,
  first: usize,
  second: usize,
  rate: f32,
  beta1: f64,
  beta2: f64,
  epsilon: f32,
  keep: f32,
): void {
  const gain1 = f32x4.splat((1 - beta1) as f32),
    gain2 = f32x4.splat((1 - beta2) as f32);
  for (let i = from; i < to; i += 4) {
    const g = v128.load(Lanes.at(gradient, i));
    let m = v128.load(Lanes.at(first, i));
    let v = v128.load(Lanes.at(second, i));
    m = Lanes.madd(m, gain1, f32x4.sub(g, m));
    // Without a gradient, as in most rows of an embedding, it would fade to a denormal and stay one, which is slow.
    m = v128.andnot(m, f32x4.lt(f32x4.abs(m), f32x4.splat(1e-30)));
    v = Lanes.madd(v, gain2, f32x4.sub(f32x4.mul(g, g), v));
    const step = f32x4.div(m, f32x4.add(f32x4.sqrt(v), f32x4.splat(epsilon)));
    const w = f32x4.mul(v128.load(Lanes.at(weight, i)), f32x4.splat(keep));
    Lanes.store(Lanes.at(first, i), m, to - i);
    Lanes.store(Lanes.at(second, i), v, to - i);
    Lanes.store(Lanes.at(weight, i), Lanes.madd(w, f32x4.splat(-rate), step), to - i);
  }
}
