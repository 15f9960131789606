/** A window sliding over NHWC images, in memory that `storeWindow` has filled. */
@unmanaged
export class Window {
  batch: i32;
  height: i32;
  width: i32;
  channels: i32;
  outHeight: i32;
  outWidth: i32;
  kernelHeight: i32;
  kernelWidth: i32;
  strideY: i32;
  strideX: i32;
  padTop: i32;
  padLeft: i32;

  /** The index of the first channel of an input pixel. */
  @inline input(image: i32, y: i32, x: i32): i32 {
    return ((image * this.height + y) * this.width + x) * this.channels;
  }

  /** The index of an output pixel, not yet multiplied by its channels. */
  @inline pixel(image: i32, y: i32, x: i32): i32 {
    return (image * this.outHeight + y) * this.outWidth + x;
  }

  /** The input row under the top of the window at output row `y`; negative inside the padding. */
  @inline top(y: i32): i32 {
    return y * this.strideY - this.padTop;
  }

  @inline left(x: i32): i32 {
    return x * this.strideX - this.padLeft;
  }

  @inline contains(y: i32, x: i32): bool {
    return y >= 0 && y < this.height && x >= 0 && x < this.width;
  }
}

/** A kernel, so that it takes its turn among those that use the same memory. It has one item. */
export function storeWindow(
  _from: i32,
  _to: i32,
  g: Window,
  batch: i32,
  height: i32,
  width: i32,
  channels: i32,
  outHeight: i32,
  outWidth: i32,
  kernelHeight: i32,
  kernelWidth: i32,
  strideY: i32,
  strideX: i32,
  padTop: i32,
  padLeft: i32,
): void {
  g.batch = batch;
  g.height = height;
  g.width = width;
  g.channels = channels;
  g.outHeight = outHeight;
  g.outWidth = outWidth;
  g.kernelHeight = kernelHeight;
  g.kernelWidth = kernelWidth;
  g.strideY = strideY;
  g.strideX = strideX;
  g.padTop = padTop;
  g.padLeft = padLeft;
}
